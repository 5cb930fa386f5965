"""The tuned numbers of the decompositions. Grey levels run from 0 to 255."""

# Robust fits (chapter 2)

# λ₁ of equation 2.11, at ρ = 1. Higher fits more pixels exactly, with larger coefficients.
SPARSITY = 10.0
# λ₂ of equation 2.11. Higher favours a foreground that is connected.
VARIATION = 4.0
# Grey levels: the weight of each deviation in a LAD fit. It sets the size of ADMM's steps only.
LAD_WEIGHT = 4.0
# 1 / ρ at the first step. Higher lets a fit cross a long distance sooner, and delays its stop.
FIT_FIRST_SLACK = 16.0
# The factor by which 1 / ρ falls to 1 at each step. Higher takes more steps.
FIT_SLACK_DECAY = 0.7
# Steps between removals of the converged blocks on a CPU. Fewer waste less work, but copy more.
STEPS_PER_ROUND = 12
# Random subsets that RANSAC tries. More find a clean subset among more outliers, and take longer.
RANSAC_HYPOTHESES = 200
# A share of the pixels: RANSAC settles for a fit that explains more. Higher keeps on searching.
RANSAC_ENOUGH = 0.95
# The ridge of a weighted fit, relative to an atom's energy. Higher fills holes more flatly.
REFIT_RIDGE = 1e-4
# The weight of an outlier in a weighted fit. Above 0, a block with no inlier stays in range.
OUTLIER_WEIGHT = 1e-6
# Grey levels: ε of Table 2.1, the largest residual of the background. Lower finds fainter text.
THRESHOLD = 10.0

# The quadtree (section 2.5)

# Grey levels: ε₁ of Table 2.1, the deviation of a flat block. Higher skips more fits, and faint text.
FLAT_DEVIATION = 3.0
# T₁: a block with fewer tones than this is text on a plain colour. Higher skips more fits.
FEW_COLORS = 10
# Grey levels: R, the least range of such a block. Lower takes gentle ramps for text.
FEW_COLORS_RANGE = 50.0
# ε₂: a block is split unless its fit explains more than this share of it. Higher splits more.
LEAST_INLIER_SHARE = 0.5
# Pixels: the side of the smallest block. Smaller follows finer backgrounds, and bold strokes too.
SMALLEST_BLOCK = 8
# A block has at least this many pixels for each atom. Fewer let the model follow the text.
PIXELS_PER_ATOM = 4

# Subspace learning (chapter 3)

# The factor on the thresholds at the first step. Higher removes the largest outliers first.
LEARNING_FIRST_SLACK = 64.0
# The factor by which that falls to 1 at each step. Higher is more gradual, and takes more steps.
LEARNING_SLACK_DECAY = 0.85

# Masked decomposition (section 4.2)

# The ridge of each layer's fit, in `REFIT_RIDGE`'s unit. Higher flattens a layer where it is hidden.
LAYER_RIDGE = 1e-3
# Squared grey levels, in place of ρ₁. Higher holds the mask still where the layers differ more.
MASK_INERTIA = 100.0
# Conjugate-gradient steps for the mask in each iteration. More are more exact, and slower.
MASK_CG_STEPS = 2
# ρ₂ as a multiple of λ₂. Higher smooths the mask more in each iteration.
PENALTY_PER_VARIATION = 2
