"""The tuned numbers of backbones. Saved classifiers rely on the features that they give."""

# About how many cells a picture is seen as. More are finer and slower.
TOKENS = 1100
# How many feature maps are taken, evenly over the network's depth. More cost memory.
DEPTHS = 4
# The side of a cell in pixels, for a network that states none. Higher shows it a larger picture.
PATCH = 16
# A first convolution whose stride equals its size cuts patches, from this many pixels on. Lower
# takes the stem of more convolutional networks for that.
SMALLEST_PATCH = 8
# The most class and register tokens before those of the patches. More take more outputs for tokens.
MOST_EXTRA_TOKENS = 16
