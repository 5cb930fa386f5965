"""The tuned numbers of `dncut`, and of the layer `DNCut`."""

# The graph of a picture, for cuts that have a prior.

# How far apart joined pixels may be, in pixels: eight neighbours. Higher is smoother and slower.
GRAPH_RADIUS = 1.5
# Affinity falls by this power of e at the mean squared difference. Higher cuts along weaker edges.
GRAPH_SHARPNESS = 8
# The least affinity, beside 1 for equal pixels. Higher gives shorter borders that follow edges less.
GRAPH_FLOOR = 2e-4

# The terminal weight of a sure node, as a share of the mean degree. Higher follows the prior more,
# and the graph less.

# For a prior that is modelled from the picture.
MODELLED_PRIOR_WEIGHT = 1e-3
# For the caller's own.
GIVEN_PRIOR_WEIGHT = 0.02

# Eigenvectors that stand in for the features that a bare graph lacks.

# Their relative residual. Lower is slower and more exact.
EIGENVECTOR_TOL = 1e-3
# The most steps to take for them. Higher helps graphs whose eigenvalues are close.
EIGENVECTOR_STEPS = 300

# Labels.

# Under constraints, values this far below the threshold still count as above it, in units of the
# field. Higher holds a group together more surely, and adds more other nodes.
THRESHOLD_MARGIN = 1e-4
# The leak with which features are smoothed before clustering, as a share of each node's degree.
# Lower smooths further, so that texture splits fewer regions and small ones are lost.
SMOOTHING_LEAK = 0.02
# The relative residual of that smoothing. Lower is slower and more exact.
SMOOTHING_TOL = 1e-2
# The weight of the field in clustering, beside features of unit contrast. Higher follows the cut more.
FIELD_WEIGHT = 0.5

# The layer.

# The CG steps of each solve. Higher spreads the prior further, and is slower.
LAYER_CG_STEPS = 16
# Both terminal weights are at least this share of a sure pixel's, so that no system is singular.
# Higher draws the mask towards one half.
LAYER_LEAST_WEIGHT = 1e-3
# The width over which the terminal weights' corner is rounded, in units of the unary term. Higher
# gives smoother gradients at an undecided prior, and draws the mask towards one half.
LAYER_SOFTNESS = 0.1
# The log-odds of the mask where the field is 1, before training. Higher gives a harder mask.
LAYER_CONFIDENCE = 4.0
