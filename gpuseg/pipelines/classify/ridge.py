"""Kernel ridge regression, which stands in for LORSAL where many quick fits are needed.

Tensors lead with the batch, and rows whose targets are 0 only pad the end of a sample.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.methods.lorsal.basis import gaussians, shares_of
from gpuseg.ops.matrices import identity
from gpuseg.pipelines.classify import defaults


class Basis(NamedTuple):
    """Gaussians round some of the examples. `is_used` is false for landmarks that only pad."""

    mean: Tensor
    scale: Tensor
    landmarks: Tensor
    is_used: Tensor
    at_examples: Tensor

    @classmethod
    def around(cls, examples: Tensor, targets: Tensor) -> "Basis":
        """For `examples` `(B, N, F)` with `targets` `(B, N, K)`."""
        shares = shares_of(targets)
        mean = shares @ examples
        radius = (shares @ (examples - mean).square().sum(2, keepdim=True)).sqrt()
        scale = defaults.LEARNING.width_for(targets.shape[2]) * radius.clamp(min=1e-6)
        standard = (examples - mean) / scale

        counts = targets.any(2).sum(1, keepdim=True)
        strides = (counts // defaults.RIDGE_LANDMARKS).clamp(min=1)
        most = int(((counts + strides - 1) // strides).max())
        rows = torch.arange(most, device=examples.device) * strides
        landmarks = standard.take_along_dim(rows.minimum(counts - 1)[..., None], 1)
        is_used = (rows < counts)[:, None]
        return cls(mean, scale, landmarks, is_used, gaussians(standard, landmarks) * is_used)

    def at(self, points: Tensor) -> Tensor:
        """`(B, M, landmarks)` for `points` `(B, M, F)`."""
        return gaussians((points - self.mean) / self.scale, self.landmarks) * self.is_used


def solve(gram: Tensor, moments: Tensor) -> Tensor:
    """The weights, from the two sides of the normal equations without their penalty."""
    penalised = gram + defaults.RIDGE_PENALTY * identity(gram.shape[-1], gram)
    weights: Tensor = torch.linalg.solve_ex(penalised, moments).result
    return weights


def predict(examples: Tensor, targets: Tensor, points: Tensor) -> Tensor:
    """The likeliest class of each of `points`."""
    basis = Basis.around(examples, targets)
    design = basis.at_examples
    gram = design.mT @ (targets.sum(2, keepdim=True) * design)
    return (basis.at(points) @ solve(gram, design.mT @ targets)).argmax(2)
