"""Batched k-means++ with restarts. The restarts run on a sample, and the best on every point."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core import checks, execution
from gpuseg.core.lazy import lazy
from gpuseg.core.loop import freezing, iterate
from gpuseg.core.random import Generator
from gpuseg.ops import defaults, nodata
from gpuseg.ops.assignment import nearest, tally, tally_in_parts
from gpuseg.runtime import backend
from gpuseg_kernels.kmeans import KMEANS, KmeansKernels

# Where a centre is put that must stay empty.
NOWHERE = 1e9
# The steps between two reads from a GPU.
_STRIDE = 4
# The most random numbers to hand to one kernel.
_MOST_RANDOM = 1 << 22


class Lloyd(NamedTuple):
    """Centres `(B, R, K, F)` of R restarts, and the mean squared distance that each reaches."""

    centers: Tensor
    cost: Tensor
    error: Tensor


class Points(ABC):
    """Points `(B, F, count)`, which may be too many to hold at once."""

    @property
    @abstractmethod
    def count(self) -> int: ...

    @lazy
    def runs(self) -> list[slice]:
        """Stretches that are small enough to hold, and that cover all."""
        return [slice(0, self.count)]

    @abstractmethod
    def at(self, places: slice | Tensor) -> Tensor:
        """Those at these places."""


@dataclass(frozen=True)
class _Held(Points):
    values: Tensor

    @property
    def count(self) -> int:
        return self.values.shape[2]

    def at(self, places: slice | Tensor) -> Tensor:
        return self.values[..., places]


def kmeans(
    points: Tensor,
    k: int,
    *,
    seed: int = 0,
    restarts: int = 8,
    limit: Tensor | None = None,
    valid: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Labels `(B, N)` and centres `(B, k, F)` of `points` `(B, F, N)`, in no set order.

    Clusters stay empty past the number of distinct points, and past a sample's `limit`.
    Only `valid` points move the centres, but all get a label.
    """
    points = points.detach().contiguous()
    centers = find_centers(
        _Held(nodata.only_valid(points, valid)), k, seed=seed, restarts=restarts, limit=limit
    )
    return nearest(points, centers)[0], centers


def find_centers(
    points: Points, k: int, *, seed: int, restarts: int, limit: Tensor | None
) -> Tensor:
    """The centres of `kmeans`."""
    generator = Generator(seed, points.at(slice(0, 1)))
    sample, weights = _sample(points, k, generator)
    seeds = plus_plus(sample, weights, k, restarts, generator)
    if limit is not None:
        barred = torch.arange(k, device=sample.device) >= limit[:, None]
        seeds = seeds.masked_fill(barred[:, None, :, None], NOWHERE)
    tried = lloyd(sample, seeds, weights, defaults.KMEANS_ROUGH_TOL)
    best = tried.centers.take_along_dim(tried.cost.argmin(1)[:, None, None, None], 1)
    if sample.shape[2] < points.count:
        best = lloyd(sample, best, weights).centers
        return lloyd(points, best, tol=defaults.KMEANS_ROUGH_TOL).centers[:, 0]
    return lloyd(points, best).centers[:, 0]


def lloyd(
    points: Tensor | Points,
    centers: Tensor,
    weights: Tensor | None = None,
    tol: float = defaults.KMEANS_TOL,
) -> Lloyd:
    """Move `centers` `(B, R, K, F)` to the means of their points until they rest. No gradient flows."""
    source = _Held(points) if isinstance(points, Tensor) else points
    if weights is None:
        shares = centers.new_ones(source.runs[0].stop)
        total = centers.new_full((1,), source.count)
    else:
        shares = weights
        total = weights.sum(0, keepdim=True)

    def tallied(centers: Tensor) -> Tensor:
        first, *rest = (
            tally(source.at(run), shares[: run.stop - run.start], centers) for run in source.runs
        )
        return sum(rest, first)

    def step(state: Lloyd) -> Lloyd:
        sums, mass, cost = tallied(state.centers).split([centers.shape[3], 1, 1], 3)
        moved_to = torch.where(mass > 0, sums / mass, state.centers)
        cost = cost.sum((2, 3)) / total
        moved = (moved_to - state.centers).square().sum(3).amax(2)
        return Lloyd(moved_to, cost, (moved / (cost + 1e-9)).amax(1).sqrt())

    def fused(kernels: KmeansKernels, state: Lloyd, _: Tensor | None) -> Lloyd:
        for _step in range(stride):
            if len(source.runs) == 1:
                totals = tally_in_parts(source.at(source.runs[0]), shares, state.centers, kernels)
            else:
                totals = tallied(state.centers)[:, :, None]
            kernels.move(totals, total, tol, *state)
        return state

    start = Lloyd(centers, centers.new_zeros(centers.shape[:2]), centers.new_ones(len(centers)))
    most = defaults.KMEANS_MAX_STEPS if checks.readable(centers) else defaults.KMEANS_BLIND_STEPS
    if not (kernels := backend.kernels(KMEANS, centers)):
        return iterate(freezing(step), start, tol=tol, max_iter=most).state
    # The kernel leaves a sample that rests. Restarts take many steps, and a last polish only one or two.
    stride = _STRIDE if execution.is_queued(centers) and centers.shape[1] > 1 else 1
    start = start._replace(centers=centers.clone(memory_format=torch.contiguous_format))
    advance = functools.partial(fused, kernels)
    return iterate(advance, start, tol=tol, max_iter=most // stride, costly=True).state


def _sample(points: Points, k: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """Some of the points, and how many each stands for."""
    count, size = points.count, max(defaults.KMEANS_SAMPLE, defaults.KMEANS_SAMPLE_PER_CLUSTER * k)
    if count <= size + defaults.KMEANS_OUTLIERS:
        sample = points.at(slice(None))
        return sample, sample.new_ones(count)
    sample = points.at(generator.spread(size, count))
    weights = sample.new_full((size,), (count - defaults.KMEANS_OUTLIERS) / size)
    seeds = plus_plus(sample, weights, k, 1, generator)[:, 0]

    def farthest(run: Tensor) -> Tensor:
        places = nearest(run, seeds)[1].topk(min(defaults.KMEANS_OUTLIERS, run.shape[2])).indices
        return run.take_along_dim(places[:, None], 2)

    outliers = torch.cat([farthest(points.at(run)) for run in points.runs], 2)
    outliers = outliers if len(points.runs) == 1 else farthest(outliers)
    return torch.cat([sample, outliers], 2), torch.cat(
        [weights, weights.new_ones(defaults.KMEANS_OUTLIERS)]
    )


def plus_plus(
    points: Tensor, weights: Tensor, k: int, restarts: int, generator: Generator
) -> Tensor:
    """k-means++ (Arthur and Vassilvitskii, 2007).

    Drawing by a race of exponentials means that rounding in the input seldom changes the draw.
    """
    batch, features, count = points.shape
    if k * restarts * count <= _MOST_RANDOM and (kernels := backend.kernels(KMEANS, points)):
        odds = weights / generator.exponential(k, restarts, count)
        found = points.new_empty(batch, restarts, k, features)
        kernels.seed(points.contiguous(), odds, points.new_empty(batch, restarts, 2, count), found)
        return found
    distances = points.new_ones(batch, restarts, count)
    centers: list[Tensor] = []
    for _ in range(k):
        chosen = (distances * (weights / generator.exponential(restarts, count))).argmax(2)
        center = points.take_along_dim(chosen[:, None], 2).mT
        to_center = (points[:, None] - center[..., None]).square().sum(2)
        distances = distances.minimum(to_center) if centers else to_center
        centers.append(center)
    return torch.stack(centers, 2)


def memberships(points: Tensor, centers: Tensor, temperature: Tensor) -> Tensor:
    """Soft labels `(B, K, N)`: a softmax of minus the squared distances over `temperature`."""
    scores = (2 * centers @ points - centers.square().sum(2, keepdim=True)) / temperature
    # The bound keeps the exponentials clear of slow subnormal numbers.
    return (scores - scores.detach().amax(1, keepdim=True)).clamp(min=-30).softmax(1)


def soft_kmeans(points: Tensor, k: int, temperature: Tensor) -> Tensor:
    """Centres `(B, k, F)` that have gradients. Nothing is drawn: the seeds are far-apart points."""
    points = points[..., :: (points.shape[2] // defaults.KMEANS_SAMPLE) | 1]
    distances = (points - points.mean(2, keepdim=True)).detach().square().sum(1, keepdim=True)
    seeds: list[Tensor] = []
    for _ in range(k):
        chosen = distances.argmax(2, keepdim=True).expand(-1, points.shape[1], -1)
        seeds.append(points.gather(2, chosen))
        to_seed = (points - seeds[-1]).detach().square().sum(1, keepdim=True)
        distances = distances.minimum(to_seed) if len(seeds) > 1 else to_seed
    centers = torch.cat(seeds, 2).mT
    for _ in range(defaults.SOFT_KMEANS_STEPS):
        shares = memberships(points, centers, temperature)
        inertia = defaults.SOFT_KMEANS_INERTIA
        centers = (shares @ points.mT + inertia * centers) / (shares.sum(2, keepdim=True) + inertia)
    return centers


@backend.probe(KMEANS)
def _probe(generator: Generator) -> list[Tensor]:
    points, weights = generator.normal(2, 3, 530), generator.uniform(530)
    centers = plus_plus(points, weights, 3, 2, generator)
    return [centers, *nearest(points, centers[:, 0]), *lloyd(points, centers, weights, 0.9)]
