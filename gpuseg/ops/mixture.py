"""Gaussian mixtures of a few features, for points `(B, F, N)`."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core import backend
from gpuseg.core.random import Draws
from gpuseg.ops.kmeans import plus_plus
from gpuseg.ops.matrices import identity

_RUN = 1 << 15


class Mixture(NamedTuple):
    """Each part's log density and log weight, as coefficients `(B, K, terms)` of `quadratic`."""

    coefficients: Tensor

    def parts(self, points: Tensor) -> Tensor:
        """The log of each part's weighted density, `(B, K, N)`."""
        return torch.cat([self.coefficients @ quadratic(run) for run in points.split(_RUN, 2)], 2)


def quadratic(points: Tensor) -> Tensor:
    """1, each feature, and each product of two: `(B, 1 + F + F², N)`."""
    products = (points[:, :, None] * points[:, None]).flatten(1, 2)
    return torch.cat([torch.ones_like(points[:, :1]), points, products], 1)


def log_ratio(first: Mixture, second: Mixture, points: Tensor) -> Tensor:
    """log p₁ − log p₂ at each point, for two mixtures of as many parts."""
    both, ratios = torch.stack([first.coefficients, second.coefficients], 1), []
    kernels = backend.kernels("mixture", points, both)
    for run in points.split(_RUN if points.is_cpu else 16 * _RUN, 2):
        if kernels:
            logs, peak = (run.new_empty(*both.shape[:axes], run.shape[2]) for axes in (3, 2))
            kernels.shifted_logs(run.contiguous(), both, logs, peak)
            totals = logs.exp_().sum(2).log_() + peak
        else:
            logs = (both.flatten(1, 2) @ quadratic(run)).unflatten(1, (2, -1))
            peak = logs.detach().amax(2)
            # The bound keeps the exponentials clear of slow subnormal numbers.
            totals = (logs - peak[:, :, None]).clamp(min=-30).exp().sum(2).log() + peak
        ratios.append(totals[:, 0] - totals[:, 1])
    return torch.cat(ratios, 1)


def from_members(terms: Tensor, members: Tensor, features: int, ridge: float) -> Mixture:
    """The M-step, from `quadratic` of the points and each part's share of them, `(B, K, N)`."""
    mass, sums, products = (members @ terms.mT).split([1, features, features**2], 2)
    mass = mass + 1e-6
    mean = (sums / mass)[..., None]
    spread = (products / mass).unflatten(2, (features, features)) - mean * mean.mT
    root = torch.linalg.cholesky_ex(spread + ridge * identity(features, spread)).L
    precision = torch.cholesky_inverse(root)
    pull = precision @ mean
    constant = (mass / mass.sum(1, keepdim=True)).log() - (mean * pull).sum(2) / 2
    constant = constant - root.diagonal(dim1=2, dim2=3).log().sum(2, keepdim=True)
    return Mixture(torch.cat([constant, pull[..., 0], precision.flatten(2) / -2], 2))


def fit(
    points: Tensor, parts: int, draws: Draws, *, steps: int = 6, ridge: float = 3e-4
) -> Mixture:
    """A fixed number of EM steps from k-means++ seeds. `ridge` is added to each variance."""
    seeds = plus_plus(points.detach(), points.new_ones(points.shape[2]), parts, 1, draws)[:, 0]
    logs = -(points.detach()[:, None] - seeds[..., None]).square().sum(2) / ridge
    terms = quadratic(points)
    for _ in range(steps):
        members = (logs - logs.detach().amax(1, keepdim=True)).clamp(min=-30).softmax(1)
        mixture = from_members(terms, members, points.shape[1], ridge)
        logs = mixture.coefficients @ terms
    return mixture


def sample(points: Tensor, chosen: Tensor, count: int) -> Tensor:
    """`count` points evenly spread among those that bool `chosen` `(B, N)` marks."""
    ranks = chosen.cumsum(1)
    wanted = (2 * torch.arange(count, device=points.device) + 1) * ranks[:, -1:] // (2 * count) + 1
    places = torch.searchsorted(ranks, wanted).clamp(max=chosen.shape[1] - 1)
    return points.gather(2, places[:, None].expand(-1, points.shape[1], -1))
