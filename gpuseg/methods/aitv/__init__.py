"""Smoothing and thresholding with anisotropic-isotropic total variation (Bui et al., 2024)."""
