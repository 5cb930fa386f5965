"""Numba kernels. Each takes contiguous CPU tensors and writes into buffers that it is given."""
