"""Small dense matrices, on any device."""

import torch
from torch import Tensor


def identity(size: int, like: Tensor) -> Tensor:
    """Made on the device of `like`, since a copy from the host would stall it."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def precise(matrix: Tensor) -> Tensor:
    """In float64. Apple's GPUs lack that type, so there the matrix moves to the CPU."""
    return (matrix.cpu() if matrix.is_mps else matrix).double()
