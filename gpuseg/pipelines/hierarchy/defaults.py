"""The tuned numbers of `hierarchy`.

`python -m benchmarks.fit.hierarchy` fits the weights at the end, and the networks in `weights`, on
BSDS500 train. They hold for the numbers above them, so fit them again after a change.
"""

from typing import TypeAlias

Weights: TypeAlias = dict[str | None, tuple[float, ...]]

# Larger pictures are reduced to this many pixels, about the size that the weights were fitted at.
# More keep finer regions, and are slower.
WORKING_PIXELS = 200_000

# Local cues

# Directions in half a turn, a multiple of 4. More follow an arc's angle better, and cost memory.
DIRECTIONS = 8
# The σ of the blur before the gradients of lightness and chroma, in pixels. Higher ignores more
# noise, and places borders less exactly.
GRADIENT_BLUR = 1
# Levels of the pyramid of histograms, each half the size of the last. More see coarser texture.
PYRAMID_LEVELS = 4
# The σ of a histogram's window, in pixels of its level. Higher is steadier, and blurs borders.
HISTOGRAM_WINDOW = 1
# Added to each bin's share before the root. Higher lets nearly empty bins count for less.
HISTOGRAM_PRIOR = 0.01
# Bins of lightness. More tell closer tones apart, and respond more to shading.
LIGHTNESS_BINS = 10
# Bins along each axis of chroma, with the same trade.
CHROMA_BINS = 8
# The range of those bins, in standard deviations of chroma. Higher resolves vivid colours better,
# and muted ones worse.
CHROMA_DEVIATIONS = 2
# Added to that range, in units of chroma. Higher stretches a grey picture's noise less.
LEAST_CHROMA_SCALE = 0.02

# The networks

# Rates of change below this, in units of their cue, look alike. Lower sees fainter edges and noise.
LEAST_RATE = 0.01
# The networks' inputs are held within this many of their usual deviations. Higher extrapolates
# further on pictures that are unlike photographs.
FEATURE_LIMIT = 4

# Textons

# How many there are. More tell more textures apart, and give noisier histograms.
TEXTONS = 24
# The σ of the filter bank's finer scale, in pixels. Lower sees finer texture, and more noise.
TEXTON_FINE_SCALE = 0.7
# The σ of its coarser scale, in pixels. Higher sees coarser texture, and blurs borders.
TEXTON_COARSE_SCALE = 1.6
# The σ of the blur on the responses, in pixels at half the size. Higher gives smoother textons.
TEXTON_BLUR = 0.33
# Added to each response before its logarithm, in units of lightness. Higher ignores faint texture.
TEXTON_NOISE_FLOOR = 0.004
# The pixels that the textons are chosen among. More find rarer textures, and are slower.
TEXTON_SAMPLE_SIZE = 1000

# A boundary map that the caller gives

# The σ of the blur that widens its lines, in pixels. Higher forgives lines that are further off.
GIVEN_MAP_BLUR = 0.7
# Restores a thin line's strength after that blur. Higher saturates fainter lines.
GIVEN_MAP_GAIN = 2
# The log-odds that a line of full strength adds. Higher trusts the map more.
GIVEN_MAP_WEIGHT = 7
# The log-odds of a border where there is no line. Lower merges sooner.
GIVEN_MAP_BIAS = -4
# For each embedding, the weights of those log-odds and of the embedding's gradient, and the bias.
GIVEN_MAP_MIXES: Weights = {
    "pfe": (0.863, 1.523, -0.424),
    "eigenvectors": (0.853, 2.96, -0.678),
    None: (0.986, 0.0, 0.13),
}

# The embedding

# The pixels that it is solved on. More see smaller regions, and are slower.
EMBEDDING_PIXELS = 4000
# The boundary map is divided by its peak, or by this probability if that is more. Lower makes
# more of a picture that has only faint borders.
LEAST_BOUNDARY_PEAK = 0.5
# Outer iterations of PFE's stage I. More are slower, and end nearer to orthogonal.
PFE_FIRST_STAGE_ROUNDS = 3
# Split Bregman steps in each outer iteration. More are slower, and flatten more.
PFE_INNER_STEPS = 4
# How many eigenvectors stand in for PFE. More mark more borders, and are slower.
EIGENVECTORS = 8
# Their tolerance is `tol` over this. Higher is slower and more exact.
EIGEN_TOL_DIVISOR = 10
# The most steps of the eigensolver. More let harder graphs meet that tolerance.
EIGEN_MAX_ITER = 100
# The σ of the blur before the embedding's gradient, in pixels at half the size. Higher forgives
# borders that the embedding puts further off.
EMBEDDING_BLUR = 1

# The watershed and the merges

# The log-odds that the relief gains for a unit of the finest gradient. Higher puts the ridges
# closer to edges, and gives more basins.
RELIEF_GRADIENT_WEIGHT = 10
# The σ of the blur before that gradient, in pixels. Higher gives fewer basins, and rounder ones.
RELIEF_BLUR = 0.8
# The borders of a region below this share of the picture are discounted. Higher merges larger
# regions early.
LARGE_REGION_SHARE = 0.05
# The discount is the region's size, relative to that, to this power. Higher merges small ones sooner.
SIZE_DISCOUNT_POWER = 0.15
# Up to this many regions are merged by their contents as well as their borders. More are slower.
COARSE_REGIONS = 250
# A round of those merges looks at this many of the weakest borders for each region. Higher takes
# fewer rounds, and merges by staler scores.
ROUND_SHARE = 0.25
# The merges before those fill the levels up to this one, of 0–1. Higher leaves less for the rest.
FINE_LEVEL = 0.1
# Bins of a region's histogram along each axis of chroma. It is odd, so that grey lies in the middle
# of a bin. More tell closer colours apart.
REGION_COLOR_BINS = 7
# With a given boundary map, the log-odds of a border for each factor e in the smaller region's
# area. Higher merges small regions sooner.
BORDER_ONLY_SIZE_WEIGHT = 0.3
# The log-odds that offset that term. Higher keeps more borders at the same level.
BORDER_ONLY_BIAS = 1.5

# Fitted weights

# The log-odds of a border from the local cues, in the order of `local_cues`.
CUE_WEIGHTS = (
    4.975, 4.735,
    1.944, 2.072, 0.461,
    0.0, 0.612, 2.145,
    0.0, 0.549, 1.935,
    0.078, 0.567, 0.249,
)  # fmt: skip
CUE_BIAS = -7.514
# The level, in 0–1, whose regions best cover the ground truth. Higher gives fewer regions.
THRESHOLD = 0.5
# For each embedding, the log-odds of a border: the weights of the local log-odds and of the
# embedding's gradient, and the bias.
MIXES: Weights = {
    "pfe": (0.811, 1.454, -0.952),
    "eigenvectors": (0.803, 2.8, -1.183),
    None: (0.904, 0.0, -0.547),
}
# The same for two large regions: the weights of the merge network, of those two terms and of the
# smaller region's log size, and the bias.
MERGES: Weights = {
    "pfe": (1.097, -0.142, 0.645, -0.027, -0.245),
    "eigenvectors": (1.097, -0.16, 1.507, -0.024, -0.391),
    None: (1.116, -0.074, 0.0, -0.013, 0.049),
}
# With a backbone, the mix adds the rates of two layers of tokens. The merges add those, and how unlike
# the regions' mean tokens are in four layers.
BACKBONE_MIXES: Weights = {
    "pfe": (0.761, 0.988, 0.0, 1.921, -2.468),
    "eigenvectors": (0.76, 1.799, 0.0, 1.918, -2.596),
    None: (0.823, 0.0, 0.0, 2.017, -2.266),
}
BACKBONE_MERGES: Weights = {
    "pfe": (0.798, -0.009, 0.527, 0.001, 0.631, 1.396, 0.517, -5.503, 3.801, 2.143, -2.563),
    "eigenvectors": (0.805, -0.024, 1.235, 0.004, 0.556, 1.458, 0.534, -5.576, 3.969, 2.029, -2.74),
    None: (0.819, 0.034, 0.0, 0.006, 0.727, 1.435, 0.688, -6.022, 4.528, 1.79, -3.072),
}  # fmt: skip
