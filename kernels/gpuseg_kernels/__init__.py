"""Fused kernels behind gpuseg's solvers. Private to gpuseg: names here may change."""
