"""Batched k-means++ with restarts. The restarts run on a sample, and the best on every point."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.loop import freezing, iterate
from gpuseg.core.random import Draws
from gpuseg.ops.assignment import nearest, tally

_SAMPLE = 4096
# Points far from the sample's seeds join it, so that a small, distinct object is not missed.
_OUTLIERS = 256
# Lloyd's iteration stops when no centre moves by this share of the points' distance to theirs.
_TOL = 2e-2
# The most steps, and those to take where the host may not look whether the centres rest.
_MOST_STEPS, _BLIND_STEPS = 100, 20
# Where a centre is put that must stay empty.
_NOWHERE = 1e9


class Lloyd(NamedTuple):
    """Centres `(B, R, K, F)` of R restarts, and the mean squared distance that each reaches."""

    centers: Tensor
    cost: Tensor
    error: Tensor


def kmeans(
    points: Tensor, k: int, *, seed: int = 0, restarts: int = 8, limit: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Labels `(B, N)` and centres `(B, k, F)` of `points` `(B, F, N)`, in no set order.

    Clusters stay empty past the number of distinct points, and past a sample's `limit`.
    """
    points = points.detach().contiguous()
    draws = Draws(seed, points)
    sample, weights = _sample(points, k, draws)
    seeds = plus_plus(sample, weights, k, restarts, draws)
    if limit is not None:
        barred = torch.arange(k, device=points.device) >= limit[:, None]
        seeds = seeds.masked_fill(barred[:, None, :, None], _NOWHERE)
    tried = lloyd(sample, seeds, weights)
    best = tried.centers.take_along_dim(tried.cost.argmin(1)[:, None, None, None], 1)
    centers = lloyd(points, best).centers[:, 0]
    return nearest(points, centers)[0], centers


def lloyd(points: Tensor, centers: Tensor, weights: Tensor | None = None) -> Lloyd:
    """Move `centers` `(B, R, K, F)` to the means of their points until they rest."""
    shares = points.new_ones(points.shape[2]) if weights is None else weights
    total = shares.sum()

    def step(state: Lloyd) -> Lloyd:
        sums, mass, cost = tally(points, shares, state.centers).split([points.shape[1], 1, 1], 3)
        centers = torch.where(mass > 0, sums / mass, state.centers)
        cost = cost.sum((2, 3)) / total
        moved = (centers - state.centers).square().sum(3).amax(2)
        return Lloyd(centers, cost, (moved / (cost + 1e-9)).amax(1).sqrt())

    start = Lloyd(centers, points.new_zeros(centers.shape[:2]), points.new_ones(len(points)))
    most = _MOST_STEPS if checks.readable(points) else _BLIND_STEPS
    return iterate(freezing(step), start, tol=_TOL, max_iter=most).state


def _sample(points: Tensor, k: int, draws: Draws) -> tuple[Tensor, Tensor]:
    """Some of the points, and how many each stands for."""
    count, size = points.shape[2], max(_SAMPLE, 32 * k)
    if count <= size + _OUTLIERS:
        return points, points.new_ones(count)
    sample = points.index_select(2, draws.spread(size, count))
    weights = points.new_full((size,), (count - _OUTLIERS) / size)
    distances = nearest(points, plus_plus(sample, weights, k, 1, draws)[:, 0])[1]
    outliers = points.take_along_dim(distances.topk(_OUTLIERS).indices[:, None], 2)
    return torch.cat([sample, outliers], 2), torch.cat([weights, weights.new_ones(_OUTLIERS)])


def plus_plus(points: Tensor, weights: Tensor, k: int, restarts: int, draws: Draws) -> Tensor:
    """k-means++ (Arthur and Vassilvitskii, 2007).

    Drawing by a race of exponentials means that rounding in the input seldom changes the draw.
    """
    distances = points.new_ones(len(points), restarts, points.shape[2])
    centers: list[Tensor] = []
    for _ in range(k):
        chosen = (distances * (weights / draws.exponential(restarts, points.shape[2]))).argmax(2)
        center = points.take_along_dim(chosen[:, None], 2).mT
        to_center = (points[:, None] - center[..., None]).square().sum(2)
        distances = distances.minimum(to_center) if centers else to_center
        centers.append(center)
    return torch.stack(centers, 2)
