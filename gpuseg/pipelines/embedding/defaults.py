"""The tuned numbers of `ncut` and `pfe` on pictures. PFE's own are in `methods/pfe/defaults.py`."""

# The pixels that `pfe` reduces a picture to. More keep smaller regions, and are slower.
PFE_WORKING_PIXELS = 10_000
# The same for `ncut`.
NCUT_WORKING_PIXELS = 8000
# The σ of the blur before affinities, in working pixels. Higher ignores more texture and detail.
NCUT_BLUR = 1
# How far apart joined pixels may be, in working pixels. Larger bridges thin lines, at more edges.
NCUT_RADIUS = 1.5
# Multiplies d² / mean d² in an affinity's exponent. Higher makes weaker edges count as borders.
NCUT_SHARPNESS = 2
# The least weight, where the greatest is 1. Higher keeps small objects from becoming regions, and
# leaks more across borders.
NCUT_FLOOR = 1e-3
# The relative error allowed in a picture's eigenvalues. Lower is slower, and moves few labels.
NCUT_PICTURE_TOL = 1e-2
# The same for a graph that the caller gives.
NCUT_GRAPH_TOL = 1e-4
