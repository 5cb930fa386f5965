"""The tuned numbers of `smooth`, `sat` and their layers. `docs/sat.md` names the pictures used.

Intensities refer to a picture scaled to 0–1.
"""

from typing import NamedTuple

# Options that several public functions share.

# α, from 0 to 1. Higher preserves more contrast at edges, and more noise.
ALPHA = 0.5
# The exponent of the "tvp" regulariser. Lower favours flatter regions.
P = 0.5
# Steps. Higher lets a hard problem converge, and takes longer when it does not.
MAX_ITER = 300
# Runs of k-means. More find a good clustering more surely, and take longer.
RESTARTS = 8

# The solver.

# δ₀ for one channel and for several, as in the paper. Higher stops sooner, further from the minimum.
GREY_PENALTY = 1.0
COLOR_PENALTY = 2.0
# σ, the factor on the penalty at each step, as in the paper. Lower is slower and more exact.
GAUSSIAN_GROWTH = 1.25
# σ for other noise. It is lower because the data term has a split of its own to settle.
NON_GAUSSIAN_GROWTH = 1.1
# The largest penalty, as a multiple of λ. The iterates have long stood still by then, and beyond
# it rounding in δw would swamp the data.
PENALTY_CAP = 1e4
# Warm-started CG steps in one u-update, for a blur that the cosine transform does not diagonalise.
# More are more exact, and each costs two convolutions.
CG_STEPS = 2
# Pixels or voxels by which tiles overlap. More hide the seams better, and repeat more work.
PICTURE_TILE_MARGIN = 32
VOLUME_TILE_MARGIN = 12


class Schedule(NamedTuple):
    """The relative error to stop at, σ and δ₀. Raising any takes fewer steps, and is less exact."""

    tol: float
    growth: float
    penalty: float


# Labels settle long before the smoothed picture does, so `sat` stops early. Grey pictures get more
# steps, because they are cheap and more often show thin structures.
QUICK_COLOR = Schedule(tol=1e-2, growth=1.5, penalty=2.5)
QUICK_GREY = Schedule(tol=3e-3, growth=1.3, penalty=2.0)
# The relative error at which `sat` stops on the paper's schedule. Lower is slower and more exact.
LABEL_TOL = 3e-4

# The estimate of λ for Gaussian and Poisson noise is trust / noise level, where
# trust = TRUST_INTERCEPT − TRUST_SLOPE · noise level / contrast. None of these has a unit.

# Higher smooths less.
TRUST_INTERCEPT = 1.75
# Higher smooths more as the noise comes near to being all of the contrast.
TRUST_SLOPE = 1.05
# The bounds on trust. Raising the first smooths noisy pictures less, and the second clean ones.
MIN_TRUST = 0.7
MAX_TRUST = 1.15
# The least noise level assumed, as a share of the contrast. Higher gives a clean picture less
# ragged regions, and loses more of its detail.
NOISE_FLOOR = 0.4
# A factor on λ for Poisson noise. Higher smooths less.
POISSON_FIDELITY_FACTOR = 0.8

# The estimate of λ for impulse noise is IMPULSE_INTERCEPT − IMPULSE_SLOPE · noise level.

# λ for a clean picture. Higher smooths less.
IMPULSE_INTERCEPT = 1.6
# λ per unit of noise level. Higher smooths more as more pixels are corrupted.
IMPULSE_SLOPE = 1.7
# The least λ. Higher preserves more detail under heavy noise, and more impulses.
MIN_IMPULSE_FIDELITY = 0.6
# λ is divided by the blur kernel's norm to this power. Higher smooths a blurred picture less.
IMPULSE_BLUR_EXPONENT = 0.8

# μ as a multiple of λ. Higher rounds off steps, and blurs edges.
SMOOTHNESS_RATIO = 0.03
IMPULSE_SMOOTHNESS_RATIO = 0.2

# Lifting.

# The side of the inhomogeneity channel's patch, in pixels. Larger sees coarser texture, and places
# its border less exactly.
INHOMOGENEITY_PATCH = 7
# A channel with less range than this is not stretched all the way to 0–1. Lower separates fainter
# colours, but makes regions of rounding errors, or of the chroma noise in a grey photograph.
MIN_CHANNEL_RANGE = 0.2

# The layers `nn.Smooth` and `nn.SaT`. They also start from ALPHA and SMOOTHNESS_RATIO.

# The initial exponent, from 0 to 1, with which NOISE_FLOOR is undone. Higher smooths clean input less.
LAYER_RESTRAINT = 0.1
# The least noise level that this correction assumes. Lower lets λ grow larger for clean input.
LAYER_MIN_NOISE = 5e-3
# The initial penalty of the first step, as a multiple of λ. Lower thresholds edges harder at first.
LAYER_FIRST_PENALTY = 0.4
# The factor by which the penalty initially rises over all steps, and the most that it rises in one.
# Higher settles in fewer steps, further from the minimum.
LAYER_TOTAL_GROWTH = 100
LAYER_MAX_GROWTH = 1.6

# In ranges of the picture: how much of a far value takes part in the smoothing. Higher removes more
# noise from a very bright object, and lets more of it leak into its surroundings.
SMOOTHED_REACH = 20.0
