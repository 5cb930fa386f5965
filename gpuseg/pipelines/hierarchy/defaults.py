"""Mixing weights. `python -m benchmarks.fit.hierarchy` fits them on BSDS500 train."""

Weights = dict[str | None, tuple[float, ...]]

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
MIXES: Weights = {
    "pfe": (0.863, 1.523, -0.424),
    "eigenvectors": (0.853, 2.96, -0.678),
    None: (0.986, 0.0, 0.13),
}
# The same for two large regions. After those two come how unlike their colours, their textures and
# their means are; their sizes; and two measures of how much of an outline they share.
MERGES: Weights = {
    "pfe": (0.283, 1.009, 1.388, 1.345, 0.425, 0.287, 0.317, -0.977, -0.141, 0.219),
    "eigenvectors": (0.302, 1.966, 1.46, 1.377, 0.325, 0.294, 0.29, -1.062, -0.077, 0.005),
    None: (0.421, 0.0, 1.355, 1.379, 0.588, 0.279, 0.337, -1.074, -0.16, 0.695),
}
# The level whose regions cover people's best.
THRESHOLD = 0.5
# With a backbone, the mix adds the rates of two layers of tokens. The merges add those, and how unlike
# the regions' mean tokens are in four layers.
KNOWING_MIXES: Weights = {
    "pfe": (0.771, 1.218, 0.661, 1.838, -2.718),
    "eigenvectors": (0.769, 2.236, 0.667, 1.827, -2.884),
    None: (0.864, 0.0, 0.75, 1.891, -2.423),
}
KNOWING_MERGES: Weights = {
    "pfe": (
        0.211, 0.599, 0.986, 1.15, 0.739, 0.286, -0.024, -0.779, -0.087,
        0.471, 1.57, 0.368, -5.151, 10.434, -3.137, -2.847, 3.132, -4.531,
    ),
    "eigenvectors": (
        0.189, 1.053, 1.042, 1.019, 0.885, 0.284, -0.059, -0.731, -0.088,
        0.63, 1.33, 0.4, -5.218, 9.125, -1.324, -1.867, 1.923, -4.957,
    ),
    None: (
        0.226, 0.0, 1.246, 1.025, 0.834, 0.278, -0.039, -0.61, -0.137,
        1.027, 1.304, 0.133, -4.657, 9.661, -2.276, -2.41, 2.429, -5.134,
    ),
}  # fmt: skip
