"""The tuned numbers of `cutout`."""

# About how many pixels the draft has. Higher finds thinner parts, and makes each round slower.
DRAFT_PIXELS = 25_000

# The terminal weight of a sure pixel, beside an affinity of 1 between equal neighbours. Higher
# follows the colour models more, and the edges less.

# In the draft, for each pixel of its stride.
DRAFT_PRIOR_WEIGHT = 1e-3
# The factor on that with a box, which may have no object strokes to stop the object from shrinking.
BOX_PRIOR_FACTOR = 2
# At full size.
PRIOR_WEIGHT = 2e-3

# The usual size of the unary term, for which one preconditioner serves all rounds. The further it
# is from the real sizes, the more CG steps a round takes.
TYPICAL_UNARY = 0.7
# The relative residual of each solve. Lower is slower, and changes little, since a pixel's side is
# settled long before its value is.
SOLVE_TOL = 1e-2

# The background's model learns from few pixels this near the object, in pixels of the draft. Higher
# recovers more of a missed part of the object, and knows the object's surroundings less.
NEAR_OBJECT = 12
# There it learns from one row and one column in this many. Higher has the same effect.
NEAR_OBJECT_STRIDE = 3
# The first background model also sees one pixel in this many of the picture's border. Lower covers
# more background that no stroke hit, and harms an object that touches the border.
BORDER_STRIDE = 12
