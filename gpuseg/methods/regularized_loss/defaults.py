"""The tuned numbers of `nn.ScribbleLoss` and its terms. Colours are in deviations of the picture."""

# The factors on the two terms. Higher trusts colour more beside the scribbles.
CUT_WEIGHT = 1.0
POTTS_WEIGHT = 1.0

# The σ of colour in the normalised cut. Higher joins more unlike colours.
CUT_SPREAD = 0.25
# Its σ of position, as a share of the picture's side. Higher joins things that lie further apart.
CUT_REACH = 0.25
# Through how many pixels its affinities pass. More resolve rarer colours, and are slower.
ANCHORS = 192
# On how many pixels of each picture it is taken. More see smaller things, and are slower.
CUT_PIXELS = 3072

# The σ of colour in the Potts term. Higher smooths across stronger edges.
POTTS_SPREAD = 0.29
# How far its neighbours lie, in pixels. Higher erases thicker things.
POTTS_RADIUS = 6.0
# How many neighbours a pixel has. More are steadier and slower.
POTTS_NEIGHBOURS = 32

# The loss fades in while the network's probability of the marked class, for the class where that
# is least, rises from the first to the second. Lower starts sooner, and can lock in early mistakes.
FADE_IN = (0.5, 0.85)
