"""The tuned numbers of motion segmentation."""

# A camera is fitted to all points up to this many. More are more exact, and slower.
MOST_FITTED_POINTS = 12_000
# Of more points, one in this many is used. It is prime, so that they do not fall into columns.
POINT_STRIDE = 13
# Primal-dual steps for the mask in each round. More need fewer rounds, each slower.
MASK_STEPS = 15
# The cost of a border in time, as a share of one in space. Higher is steadier, and smears fast things.
TEMPORAL_WEIGHT = 0.3
# The most that a pixel saves in the mask, where a still pixel costs 1. Higher trusts wild vectors more.
LARGEST_SAVING = 1
# A vector's weight in the camera's fit is this less its mask. Above 1, a full mask still has a camera.
UNMASKED_WEIGHT = 1.001
# That weight is a quarter at the threshold divided by this. Higher ignores more of the slow motion.
OUTLIER_STRICTNESS = 2
# A share of the picture, added to the mask's area in the stop test. Higher stops sooner on small masks.
LEAST_MASK_SHARE = 0.01
