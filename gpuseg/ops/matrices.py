"""Small dense matrices, on any device."""

import torch
from torch import Tensor

from gpuseg.runtime.precision import is_reduced


def identity(size: int, like: Tensor) -> Tensor:
    """Made on the device of `like`, since a copy from the host would stall it."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def precise(matrix: Tensor) -> Tensor:
    """In float64. Apple's GPUs lack that type, so there the matrix moves to the CPU."""
    return (matrix.cpu() if matrix.is_mps else matrix).double()


def solved(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix⁻¹ right, with no read of its status. Its backward pass is safe from TF32 too."""
    if _is_at_risk(matrix, right):
        return torch.linalg.solve_ex(matrix.double(), right.double()).result.to(right)
    return torch.linalg.solve_ex(matrix, right).result


def safe(matrix: Tensor) -> Tensor:
    """For a factorisation: in float64, if its backward pass would otherwise be left to TF32."""
    return matrix.double() if _is_at_risk(matrix) else matrix


def _is_at_risk(*tensors: Tensor) -> bool:
    is_later = torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
    return is_later and not tensors[0].is_mps and is_reduced()
