"""The tuned numbers of `matte`."""

# A trimap is background up to this share of white, and object within as much of white. Higher
# forgives more compression noise, and takes more greys for known.
TRIMAP_TOLERANCE = 0.1
# Greys within this share of white of each other are one. Higher takes more soft masks for trimaps.
GREY_TOLERANCE = 0.04
# The unknown band either side of a mask's border, along a hard edge and along a soft one, as shares of
# the picture's side. Higher reaches longer hair, and leaves more room for error.
BAND_SHARES = (0.007, 0.025)
# An edge is soft where the mean of 4α(1 − α) in the narrow band is above this. Lower keeps more hair,
# and blurs more edges of little contrast.
SOFT = 0.6
# That band is at least this many pixels. Higher softens the edges of small pictures more.
MIN_BAND = 2

# Pictures are halved down to this side, in pixels. Lower carries α across wider unknown regions,
# and loses more thin parts on the way.
COARSEST_SIDE = 100
# A halved pixel is known if more than this share of it is on one side, and none on the other. Lower
# lets thinner strokes survive.
KNOWN_SHARE = 0.4
# The weight that draws α to that of the coarser size, beside the matting Laplacian's. It stands in
# for the long reach that small windows lack. Higher takes fewer steps, and blurs fine detail.
GUESS_WEIGHT = 1e-4

# Within this of 0 and of 1, α is drawn to them. Higher clears more haze, and more faint hair with it.
HAZE = 0.15
