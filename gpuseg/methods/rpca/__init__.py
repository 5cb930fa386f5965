"""Masked robust PCA (Minaee, 2018, section 4.3)."""
