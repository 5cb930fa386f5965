"""The tuned numbers of `motion_segmentation`."""

# The flow is reduced to about this many pixels. More keep smaller objects, and take longer.
WORKING_PIXELS = 30_000
# How fast a border gets cheaper, per mean edge strength. Higher follows fainter edges.
EDGE_SENSITIVITY = 1.0

# The initial camera

# Reweighted fits from each part of the picture. More shed more outliers, and take longer.
REWEIGHTINGS = 6
# One part is the rim beyond this share of the way from the middle. Higher avoids larger objects.
RIM_PART = 0.7
# Four parts are the sides beyond this share of the way. Higher avoids more, but fits fewer points.
SIDE_PART = 0.2
# Multiples of the median error at which a vector's weight is a quarter. Lower rejects more.
OUTLIER_SCALE = 1.5

# The threshold

# One vector in this many is clipped as wild before Otsu's level is taken. Lower clips more.
WILD_ONE_IN = 100
# From flow alone: the power of the errors that Otsu's method splits. Lower finds slower motion.
FLOW_POWER = 0.5
# From flow alone: the threshold as a multiple of Otsu's level. Higher gives smaller masks.
FLOW_OVER_OTSU = 1.5
# The same power with a picture. It is higher, since colour adds an object's slow parts.
IMAGE_POWER = 1.0
# The same multiple with a picture.
IMAGE_OVER_OTSU = 1.2
# The least threshold in multiples of the median error. Higher ignores more noise, and slow objects.
OVER_MEDIAN = 2.0
# The least threshold in pixels, with the same trade.
LEAST_SHIFT = 0.3

# The colour models

# How often they are learned from the mask. More rounds spread the mask further, and take longer.
COLOR_ROUNDS = 2
# The weight of a pixel's colour, where its motion has 1. Higher fills in more, and takes similar things.
COLOR_WEIGHT = 2.0
# In the same unit, the mask's further cost while they are learned. Higher learns from faster parts only.
LEARNING_COST = 0.3
# The further cost at the picture's very rim. Higher rejects more parallax, and objects that enter.
RIM_COST = 10.0
# The power by which that cost rises from the middle to the rim. Higher narrows the rim.
RIM_POWER = 6
# Beyond this share of the rim's cost, a pixel is an example of the background. Lower takes more.
RIM_BACKGROUND = 0.1
