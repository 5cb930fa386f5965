"""Gaussian mixtures of a few features, for points `(B, F, N)`."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core import execution
from gpuseg.core.random import Generator
from gpuseg.ops import defaults
from gpuseg.ops.kmeans import plus_plus
from gpuseg.ops.matrices import identity, safe
from gpuseg.runtime import backend
from gpuseg_kernels.mixture import MIXTURE

_RUN = 1 << 15
# The most features that the kernels take.
_FEW = 10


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
    kernels = backend.kernels(MIXTURE, points, both)
    for run in points.split(16 * _RUN if execution.is_queued(points) else _RUN, 2):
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
    return ratios[0] if len(ratios) == 1 else torch.cat(ratios, 1)


def from_members(terms: Tensor, members: Tensor, features: int, ridge: float) -> Mixture:
    """The M-step, from `quadratic` of the points and each part's share of them, `(B, K, N)`."""
    mass, sums, products = (members @ terms.mT).split([1, features, features**2], 2)
    mass = mass + 1e-6
    mean = (sums / mass)[..., None]
    spread = (products / mass).unflatten(2, (features, features)) - mean * mean.mT
    root = torch.linalg.cholesky_ex(safe(spread + ridge * identity(features, spread))).L
    root, precision = root.to(spread), torch.cholesky_inverse(root).to(spread)
    pull = precision @ mean
    constant = (mass / mass.sum(1, keepdim=True)).log() - (mean * pull).sum(2) / 2
    constant = constant - root.diagonal(dim1=2, dim2=3).log().sum(2, keepdim=True)
    return Mixture(torch.cat([constant, pull[..., 0], precision.flatten(2) / -2], 2))


def fit(
    points: Tensor,
    parts: int,
    generator: Generator,
    *,
    steps: int = defaults.MIXTURE_STEPS,
    ridge: float = defaults.MIXTURE_RIDGE,
) -> Mixture:
    """A fixed number of EM steps from k-means++ seeds. `ridge` is added to each variance."""
    seeds = plus_plus(points.detach(), points.new_ones(points.shape[2]), parts, 1, generator)[:, 0]
    batch, features, count = points.shape
    if features <= _FEW and (kernels := backend.kernels(MIXTURE, points)):
        found = points.new_empty(batch, parts, 1 + features * (features + 1))
        members = points.new_empty(batch, parts + 1, count)
        work = points.new_empty(batch, features + 1, features + 1)
        kernels.fit(
            points.contiguous(), seeds.contiguous(), steps, float(ridge), members, work, found
        )
        return Mixture(found)
    logs = (points.detach()[:, None] - seeds[..., None]).square().sum(2) / -ridge
    terms = quadratic(points)
    for _ in range(steps):
        members = (logs - logs.detach().amax(1, keepdim=True)).clamp(min=-30).softmax(1)
        mixture = from_members(terms, members, features, ridge)
        logs = mixture.coefficients @ terms
    return mixture


def sample(points: Tensor, chosen: Tensor, count: int) -> Tensor:
    """`count` points evenly spread among those that bool `chosen` `(B, N)` marks, or each of `(B, S, N)`."""
    ranks = chosen.cumsum(-1, dtype=torch.int32)
    wanted = torch.arange(1, 2 * count, 2, device=points.device) * ranks[..., -1:] // (2 * count)
    places = torch.searchsorted(ranks, wanted.int(), right=True).clamp(max=chosen.shape[-1] - 1)
    return points.gather(2, places.flatten(1)[:, None].expand(-1, points.shape[1], -1))


@backend.probe(MIXTURE)
def _probe(generator: Generator) -> list[Tensor]:
    points = generator.uniform(2, 2, 70)
    models = [fit(points**power, 2, generator, steps=2, ridge=0.03) for power in (1, 2)]
    return [models[0].coefficients, log_ratio(models[0], models[1], points)]
