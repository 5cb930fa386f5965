"""The tuned numbers of piecewise flat embedding, and the defaults that its callers share."""

from typing import Final

# The energy

# Channels of the embedding. More tell more regions apart, and each costs as much as the first.
DIMS = 4
# The exponent of the L1,p norm. Lower gives fewer, sharper borders.
P = 0.8
# Whether each channel is weighted by how flat it came out.
WEIGHTING = True
# The paper's λ, in its units. Higher flattens more in each step.
PENALTY = 40000.0
# The paper's r in stage I, in its units. Higher holds the channels closer to orthogonal.
FIRST_STAGE_STIFFNESS = 600.0
# The same in stage II. Lower lets the channels leave orthogonality to grow flatter.
SECOND_STAGE_STIFFNESS = 10.0
# α of equation 13, which multiplies an edge's jump. Higher weakens the edges at smaller jumps.
REWEIGHTING_ALPHA = 50.0
# ε of equation 13, the least scaled jump. Lower strengthens the edges in flat regions further.
REWEIGHTING_EPSILON = 1e-2

# The graph

# How far apart joined pixels may be, in pixels. Larger bridges thin lines, and costs more edges.
RADIUS = 3
# Multiplies d² / mean d² in an affinity's exponent. Higher makes weaker edges count as borders.
SHARPNESS = 2
# The share of the strongest boundary that cuts a weight to 1 / e. Lower lets faint contours cut.
CONTOUR_SCALE = 0.17
# The least weight, where the greatest is 1. Higher leaks more across borders.
AFFINITY_FLOOR = 1e-4

# The iterations

# Outer iterations of stage I. More are slower, and end nearer to orthogonal.
FIRST_STAGE_ROUNDS = 5
# Split Bregman steps in each outer iteration. More are slower, and flatten more.
INNER_STEPS = 8
# CG steps in each split Bregman step. They are warm-started, so more add little but time.
CG_STEPS = 2
# The relative change of the embedding at which stage II stops. Lower is slower and flatter.
TOL = 0.1
# The most iterations of stage II. More let a lower `tol` be met.
MAX_ITER = 30

# The initialisation

# Which one is used.
INIT: Final = "wsc"
# Principal components of the features that it sees. More tell more apart, at dearer Gaussians.
INIT_COMPONENTS = 4
# It finds at most 2 to this power clusters. Higher is slower, and leaves fewer channels random.
MAX_CODE_BITS = 5
# Added to each cluster's variances, in squared feature units. Higher gives softer memberships.
COVARIANCE_RIDGE = 1e-3
# The pixels that the Gaussian mixture is fitted on. More are slower and steadier.
GMM_SAMPLE_SIZE = 2000
# The radius of spectral clustering's own graph, in pixels. Larger costs more edges.
WSC_RADIUS = 3
# That graph's sharpness, as `SHARPNESS`. Lower gives more compact clusters.
WSC_SHARPNESS = 0.5
# The eigenvectors that it clusters. More tell more regions apart, and are slower.
WSC_EIGENVECTORS = 8
# Its runs of k-means. More are slower, and depend less on the seed.
WSC_RESTARTS = 2
# The relative error allowed in eigenvalues. Lower is slower and more exact.
EIGEN_TOL = 3e-2
# The most steps of the eigensolver. More let harder graphs meet that tolerance.
EIGEN_MAX_ITER = 30
# Its steps when `tol` is 0 and it may not test its error. More are slower and more exact.
EIGEN_FIXED_STEPS = 4
# The least superpixel is the picture over this. Higher keeps smaller things, and merges slower.
MAX_SUPERPIXELS = 1000
# Felzenszwalb's scale for the superpixels. Higher gives larger ones.
SUPERPIXEL_SCALE = 1
# The leak that random noise is smoothed with, as a share of the degree. Lower spreads it further.
NOISE_LEAK = 1e-3
# The relative residual of that smoothing. Lower is slower and smoother.
NOISE_TOL = 1e-2
# In a constant picture, a weight below this share of the greatest marks a given boundary.
# Higher lets fainter boundaries count.
BOUNDARY_WEIGHT = 0.5

# The layer

# Split Bregman steps in each outer iteration. More flatten more, and cost memory in training.
LAYER_INNER_STEPS = 3
# CG steps in each of those. More are slower and more exact.
LAYER_CG_STEPS = 6
# The initial √(Σ d) / λ, in units of the embedding. Higher shrinks larger differences to 0.
LAYER_THRESHOLD = 0.02
# The initial r / λ. Higher holds the channels closer to orthogonal, and flattens less.
LAYER_STIFFNESS = 0.005
# Radians by which the initial channels' mixtures of the features turn, one to the next.
# Near a multiple of π the channels would be alike.
LAYER_MIXTURE_TURN = 2.4
# Radians between the phases of the initial channels. Near 0, all would be odd in the features.
LAYER_PHASE_STEP = 1.1
