"""Numerical building blocks on batches `(B, C, *space)`, shared by the methods."""
