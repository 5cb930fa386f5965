"""The tuned numbers by which a picture's scale and its outliers are judged.

A channel's bulk is its range without a share of its values at either end. Unless another unit is
given, a distance is in widths of the bulk.
"""

# The pixels that are sampled from each picture. More judge rare values better, and take longer.
SAMPLE_SIZE = 4096
# A picture with fewer pixels than this is taken as it is.
LEAST_PIXELS = 64
# A channel has structure if its neighbouring pixels correlate by this much. Higher calls more of it noise.
LEAST_CORRELATION = 0.15
# In a small sample they must also correlate by this many standard errors.
LEAST_STANDARD_ERRORS = 4

# The share that the bulk leaves out at either end, in finding outliers. More tolerates more of them.
OUTLIER_TAIL = 0.02
# Only a value this far outside the bulk may be a hot pixel. Lower examines more pixels.
HOT_PIXEL_FENCE = 0.5
# A neighbour supports a pixel if it stands out by this share of what the pixel does. Lower keeps more.
SUPPORT_SHARE = 0.2
# A pixel with fewer supporting neighbours is lone. Higher takes small objects for flaws.
LEAST_SUPPORT = 2
# A lone pixel is a flaw this many ranges of the other pixels beyond them. Lower replaces more.
HOT_PIXEL_DISTANCE = 0.75

# The usual codes for "no data". Any value larger in size than HUGE_CODE is one too.
NODATA_CODES = (-999, -9999, -99999, -999999, -32767, -32768, 9999, 99999, 999999)
HUGE_CODE = 1e30
# A code counts wherever it lies, if it is this far from all else. Lower drops real values.
CODE_DISTANCE = 3.0
# The sampled pixels that must remain beside a code or padding, to judge it by.
LEAST_BESIDE_SENTINEL = 16
# The share at either end that the distance ignores, since those may be dead or hot pixels.
FLAW_SHARE = 0.001
# In Hounsfield units: CT scanners pad with this value or a lower one.
BELOW_AIR = -1000
# Zero, or such a negative value, is padding if it is this far off. Lower takes dark backgrounds for it.
PADDING_DISTANCE = 0.5
NEGATIVE_PADDING_DISTANCE = 0.25
# Padding covers this share of the picture's rim. Higher misses padding in a corner.
PADDING_RIM_SHARE = 0.1

# The share that the bulk leaves out at either end, in finding the scale.
SCALE_TAIL = 0.05
# What lies this far off sets no scale. Lower gives the bulk more contrast, and bright objects less.
FAR_DISTANCE = 12.0
# The scale then takes in what lies within this distance.
NEAR_DISTANCE = 2.0
# Channels are scaled one by one if the joint range is this many times that of one. Lower lifts dim
# channels sooner. Three channels may be colours, which differ more.
UNEQUAL_CHANNELS = 4.0
UNEQUAL_COLORS = 8.0
# Far values count for this many times the variance of all the rest. More secures them a region.
FAR_WEIGHT = 4.0
# In units of the scale: they lie at least this far out in a sum of squares.
LEAST_REACH = 2.0
# The share of the scale that `Scaled.bounded` adds for values beyond it. More squeezes the bulk.
FAR_MARGIN = 0.5

# Features with less than this share of a picture's pixels are coarse ones. More hides a wrong size.
COARSE_SHARE = 0.6
