"""Triton kernels, under the names of the CPU ones. Each takes contiguous float32 tensors.

None uses an atomic sum, so results repeat exactly.
"""
