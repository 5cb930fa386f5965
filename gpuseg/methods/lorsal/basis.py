"""The functions of the features that the regression is linear in."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.random import Generator

# A spread below this, relative to the values' size, is rounding error and is not divided by.
_NO_SPREAD = 1e-6
# Keeps the Gaussians clear of subnormal numbers, which are slow.
_MIN_EXPONENT = -30


class Basis(NamedTuple):
    """`values` `(B, N, M)` = gaussians((points − mean) / scale, landmarks) at the training points."""

    values: Tensor
    mean: Tensor
    scale: Tensor
    landmarks: Tensor | None


def shares_of(targets: Tensor) -> Tensor:
    """`(B, 1, N)`: the matrix that takes the mean over the rows that have a target."""
    has_target = targets.any(2)[:, None].to(targets)
    return has_target / has_target.sum(2, keepdim=True)


def gaussians(points: Tensor, landmarks: Tensor | None) -> Tensor:
    """The basis `(N, landmarks)`, or a batch of them. With no landmarks it is the points themselves."""
    if landmarks is None:
        return points
    squares = points.square().sum(-1, keepdim=True) + landmarks.square().sum(-1)[..., None, :]
    exponents = (points @ landmarks.mT).add_(squares, alpha=-0.5)
    return exponents.clamp_(_MIN_EXPONENT, 0).exp_()


def linear_basis(points: Tensor, shares: Tensor, *, standardize: bool) -> Basis:
    """The centred `points` `(B, N, F)`, with unit variance if `standardize` is set."""
    mean = shares @ points
    if standardize:
        deviation = (shares @ (points - mean).square()).sqrt()
        scale = deviation.where(deviation > _NO_SPREAD * mean.abs(), 1)
    else:
        scale = torch.ones_like(points[:, :1])
    return Basis((points - mean) / scale, mean, scale, landmarks=None)


def gaussian_basis(
    linear: Basis,
    targets: Tensor,
    shares: Tensor,
    *,
    width: float,
    count: int,
    generator: Generator,
) -> Basis:
    """Gaussians round at most `count` of the points, which are drawn evenly from the classes."""
    radius = (shares @ linear.values.square().sum(2, keepdim=True)).sqrt()
    sigma = width * radius.where(radius > _NO_SPREAD, 1)
    points = linear.values / sigma
    rows = points.shape[1]

    # The largest of weight / exponential noise are a weighted sample without replacement.
    weights = (targets / targets.sum(1, keepdim=True)).sum(2)
    keys, chosen = (weights / generator.exponential(rows)).topk(min(count, rows))
    landmarks = points.take_along_dim(chosen[..., None], 1)
    # A sample with few rows also draws some of its padding, which must have no effect.
    has_target = keys > 0
    values = gaussians(points, landmarks) * has_target[:, None]
    return Basis(values, linear.mean, linear.scale * sigma, landmarks)
