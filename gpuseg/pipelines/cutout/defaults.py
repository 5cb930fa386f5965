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

# These three are in Lab / 100.
# A backdrop is plain if half of the rim is within this of its colour. Higher lets grainier ones count.
PLAIN_BACKDROP = 0.02
# A pixel this far from that colour gets half of the added contrast. Lower finds paler parts of the
# object, and takes more of a soft shadow or of JPEG's ringing for object.
BACKDROP_TOLERANCE = 0.015
# The lightness that is added between the backdrop and all else. Higher hides more of the other edges.
BACKDROP_CONTRAST = 0.2

# A pixel whose field is within this of 0 counts as undecided, in the confidence.
UNDECIDED_FIELD = 0.3
# With no prompt, a result of less confidence gets a note. Higher misses fewer bad results, and
# doubts more good ones.
UNSURE = 0.82
