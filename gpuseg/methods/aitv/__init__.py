"""Smoothing and thresholding with anisotropic-isotropic total variation (Bui et al., 2024).

The paper's three stages are in `step` (looped by `solver`), `lifting` and `clustering`. `fused` and
`training` take the same step on kernels. The fronts are `smoothing` and `thresholding`.

What the paper does not have is in `estimation`, `tiling`, `missing_data`, `far_values` and `features`.
"""
