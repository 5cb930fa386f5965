"""The tuned numbers of `instances`. Lengths are in radii of the usual object, unless said."""

# Noise

# A picture is smoothed by AITV if its noise is over this share of its contrast. Lower is slower.
NOISY = 0.15

# This share of the pixels at each end is clipped for the statistics. Higher ignores larger specks,
# and the only object of a sparse field.
EXTREME_SHARE = 0.001

# The size of the objects

# Pixels: the two scales of each octave at which blobs are looked for.
OCTAVE_SIGMAS = (1.2, 1.7)
# Pixels: no octave is smaller than this. Lower finds objects that fill more of the picture.
LEAST_OCTAVE_SIDE = 8
# A blob's response counts from this many deviations of the noise. Lower is misled by noise.
RESPONSE_OVER_NOISE = 3.0
# Responses are raised to this power. Higher goes by the brightest objects.
RESPONSE_POWER = 3.0
# A blob counts by this power of its size. At 0 many small spots outweigh the objects that hold them.
SIZE_POWER = 1.0
# The radius over the scale at which the response is greatest. For a sharp disc it is √2.
RADIUS_PER_SIGMA = 1.55

# The foreground

# The half-width of the opening that gives the background. Higher keeps larger clumps, and follows
# uneven light less.
BACKGROUND_REACH = 3.3
# The blur before any threshold. Higher gives rounder outlines.
OUTLINE_BLUR = 0.067
# Added before the square root on which Otsu's level is found, as a share of the brightest objects.
# Lower finds dimmer objects, and in a sparse field splits the noise.
ROOT_OFFSET = 0.05
# The share of Otsu's level above which a pixel may be foreground. Lower finds dimmer objects, and haze.
OTSU_SHARE = 0.46
# An object's edge is at this share of the brightest pixel nearby. Higher makes objects smaller.
EDGE_SHARE = 0.38
# How near that pixel must be. Higher loses dim objects beside bright ones.
PEAK_REACH = 1.0
# The blur under which that pixel is found. Higher is less misled by bright spots within an object.
PEAK_BLUR = 0.3
# Square radii: smaller holes are filled.
LARGEST_HOLE = 1.0

# Splitting

# The blurs of the distance to the outline and of the brightness. Higher splits less.
DISTANCE_BLUR = 0.1
BRIGHTNESS_BLUR = 0.2
# The weight of log brightness beside log distance. Higher splits more along dark lines, and texture.
BRIGHTNESS_WEIGHT = 0.5
# The brightness counts as at least this share of the objects' mean, so that its logarithm is finite.
LEAST_BRIGHTNESS = 0.1
# In that sum of logarithms, a basin must be this deep to be an object. Higher splits less.
LEAST_DEPTH = 0.14

# What is no object

# An object has at least this share of the usual one's area. Lower keeps more debris.
LEAST_AREA = 0.15
# Its summed brightness is this many deviations above what noise gives. Lower keeps fainter ones.
LEAST_SIGNIFICANCE = 8.0
