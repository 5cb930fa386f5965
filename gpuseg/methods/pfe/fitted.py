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
# For each embedding: the weights of the local log-odds and of its gradient, the bias, and the
# power of region size.
MIXES = {
    "pfe": (0.804, 1.789, -0.742, 0.15),
    "eigenvectors": (0.836, 3.14, -0.833, 0.15),
    None: (0.997, 0.0, 0.097, 0.15),
}
# The level whose regions cover people's best.
THRESHOLD = 0.32
