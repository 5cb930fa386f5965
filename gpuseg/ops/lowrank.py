"""Singular value thresholding of a wide matrix, through its small Gram matrix."""

from typing import Any

import torch
from torch import Tensor

from gpuseg.ops.matrices import precise


def shrink_singular_values(rows: Tensor, beta: float) -> Tensor:
    """The proximal map of the nuclear norm, for `rows` `(T, N)`. Tied values have finite gradients."""
    if rows.shape[0] > rows.shape[1]:
        return shrink_singular_values(rows.mT, beta).mT
    return _ShrinkageFactors.apply(precise(rows @ rows.mT) / beta**2).to(rows) @ rows


class _ShrinkageFactors(torch.autograd.Function):
    """max(0, 1 − 1/√s) of a symmetric matrix, with the derivative of Daleckii and Krein."""

    @staticmethod
    def forward(ctx: Any, gram: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(gram)
        factors = 1 - values.clamp(min=1).rsqrt()
        ctx.save_for_backward(values, factors, vectors)
        return (vectors * factors) @ vectors.mT

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        values, factors, vectors = ctx.saved_tensors
        differences, slopes = (
            values[:, None] - values,
            (values > 1) * values.clamp(min=1) ** -1.5 / 2,
        )
        quotients = torch.where(
            differences.abs() > 1e-6, (factors[:, None] - factors) / differences, slopes
        )
        return vectors @ (quotients * (vectors.mT @ gradient @ vectors)) @ vectors.mT
