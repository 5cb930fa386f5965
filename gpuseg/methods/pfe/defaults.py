"""Mixing weights. `python -m benchmarks.fit.hierarchy` fits them on BSDS500 train."""

# The log-odds of a border from the local cues, in the order of `local_cues`.
CUE_WEIGHTS = (
    4.975, 4.735,
    1.944, 2.072, 0.461,
    0.0, 0.612, 2.145,
    0.0, 0.549, 1.935,
    0.078, 0.567, 0.249,
)  # fmt: skip
CUE_BIAS = -7.514
# For each embedding, the log-odds of a border: the weights of the local log-odds and of the
# embedding's gradient, and the bias.
MIXES = {
    "pfe": (0.863, 1.523, -0.424),
    "eigenvectors": (0.853, 2.96, -0.678),
    None: (0.986, 0.0, 0.13),
}
# The same for two large regions. After those two come how unlike their colours, their textures and
# their means are; their sizes; and two measures of how much of an outline they share.
MERGES = {
    "pfe": (0.283, 1.009, 1.388, 1.345, 0.425, 0.287, 0.317, -0.977, -0.141, 0.219),
    "eigenvectors": (0.302, 1.966, 1.46, 1.377, 0.325, 0.294, 0.29, -1.062, -0.077, 0.005),
    None: (0.421, 0.0, 1.355, 1.379, 0.588, 0.279, 0.337, -1.074, -0.16, 0.695),
}
# The level whose regions cover people's best.
THRESHOLD = 0.5
