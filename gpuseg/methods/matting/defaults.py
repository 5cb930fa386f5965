"""The tuned numbers of matting."""

# This share of a window's variance is added to the ridge, or float32 could not hold the inverse of
# its covariance. Higher is better conditioned, and smooths edges of high contrast more.
RELATIVE_RIDGE = 1e-5

# The foreground's colours are estimated once for each of these, on a picture halved so many times.
# Higher carries colours across a wider soft edge, and loses more of their detail.
FOREGROUND_HALVINGS = (5, 1)
# The σ of the blur there, in pixels of the halved picture. Higher has the same effect.
FOREGROUND_BLUR = 1.2
