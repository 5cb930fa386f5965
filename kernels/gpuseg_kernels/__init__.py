"""Fused kernels behind gpuseg's solvers. Private to gpuseg: names here may change.

Each operator has a folder. Its `__init__.py` states the interface, which `cpu.py` meets with Numba
and `cuda.py` with Triton. Kernels take contiguous tensors, and write into buffers that they are given.
The Triton ones take float32 alone, and use no atomic sum, so that results repeat exactly.
"""
