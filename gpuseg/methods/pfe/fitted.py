"""Mixing weights. `python -m benchmarks.fit_hierarchy` fits them on BSDS500 train."""

# The log-odds of a border from the local cues, in the order of `local_cues`.
CUE_WEIGHTS = (
    5.022, 4.871,
    0.0, 0.0, 1.822, 1.979, 0.2,
    0.0, 0.0, 0.0, 0.717, 2.432,
    0.0, 0.0, 0.0, 0.392, 1.851,
    0.0, 0.0, 0.028, 0.492, 0.806,
)  # fmt: skip
CUE_BIAS = -7.437
# For each embedding, the log-odds of a border: the weights of the local log-odds and of the
# embedding's gradient, and the bias.
MIXES = {
    "pfe": (0.797, 1.793, -0.687),
    "eigenvectors": (0.836, 2.984, -0.741),
    None: (0.986, 0.0, 0.126),
}
# The same for two large regions. After those two come how unlike their colours, their textures and
# their means are; their sizes; and two measures of how much of an outline they share.
MERGES = {
    "pfe": (0.25, 1.263, 1.372, 1.41, 0.18, 0.284, 0.316, -0.781, -0.14, -0.052),
    "eigenvectors": (0.232, 2.224, 1.447, 1.477, 0.375, 0.305, 0.307, -1.023, -0.098, -0.195),
    None: (0.459, 0.0, 1.444, 1.43, 0.229, 0.287, 0.352, -1.107, -0.145, 0.81),
}
# The level whose regions cover people's best.
THRESHOLD = 0.56
