"""Points `(B, F, N)` and the clusters that they belong to."""

from collections.abc import Iterator

import torch
from torch import Tensor

from gpuseg.core import execution
from gpuseg.ops import nodata
from gpuseg.ops.tiles import runs
from gpuseg.runtime import autograd, backend
from gpuseg_kernels.kmeans import KMEANS, KmeansKernels
from gpuseg_kernels.regions import REGIONS

# A plain pass holds at most this many point-to-centre scores a sample at once.
_SCORES = 1 << 22
# Points to a partial sum, few enough that float32 keeps its accuracy.
_SUMMED_TOGETHER = 1 << 14


def _runs(count: int, clusters: int) -> Iterator[slice]:
    return runs(count, max(1, _SCORES // clusters))


def _closest(points: Tensor, centers: Tensor) -> tuple[Tensor, Tensor]:
    """For centres `(B, R, K, F)`: labels and squared distances, `(B, R, N)`."""
    scores = centers.square().sum(-1, keepdim=True) - 2 * centers @ points[:, None]
    least, labels = scores.min(2)
    return labels, (least + points.square().sum(1, keepdim=True)).clamp(min=0)


def nearest(points: Tensor, centers: Tensor) -> tuple[Tensor, Tensor]:
    """Each point's nearest of `centers` `(B, K, F)`, and the squared distance to it."""
    batch, _, count = points.shape
    if kernels := backend.kernels(KMEANS, points, centers):
        labels, distances = (
            points.new_empty(batch, count, dtype=torch.int64),
            points.new_empty(batch, count),
        )
        scratch = points.new_empty(batch, kernels.parts(count), *kernels.SCRATCH)
        kernels.nearest(points.contiguous(), centers.contiguous(), scratch, labels, distances)
        return labels, distances
    found = [_closest(points[..., run], centers[:, None]) for run in _runs(count, centers.shape[1])]
    labels, distances = (torch.cat(parts, 2)[:, 0] for parts in zip(*found, strict=True))
    return labels, distances


def tally(points: Tensor, weights: Tensor, centers: Tensor) -> Tensor:
    """Each cluster's weighted sum of points, of 1, and of squared distances: `(B, R, K, F + 2)`."""
    batch, restarts, clusters, features = centers.shape
    count = points.shape[2]
    if kernels := backend.kernels(KMEANS, points, centers):
        return tally_in_parts(points, weights, centers, kernels).sum(2)
    totals = points.new_zeros(batch, restarts, clusters, features + 2)
    numbers = torch.arange(clusters, device=points.device)[:, None]
    for run in _runs(count, restarts * clusters):
        labels, distances = _closest(points[..., run], centers)
        members = (labels[:, :, None] == numbers) * weights[run]
        sums = members @ points[:, None, :, run].mT
        totals += torch.cat([sums, members.sum(3, keepdim=True), members @ distances[..., None]], 3)
    return totals


def tally_in_parts(
    points: Tensor, weights: Tensor, centers: Tensor, kernels: KmeansKernels
) -> Tensor:
    """`tally` as the kernels leave it, `(B, R, parts, K, F + 2)`."""
    shape = *centers.shape[:2], kernels.parts(points.shape[2])
    scratch = points.new_empty(*shape, *kernels.SCRATCH)
    totals = points.new_empty(*shape, centers.shape[2], centers.shape[3] + 2)
    kernels.tally(points.contiguous(), weights.contiguous(), centers.contiguous(), scratch, totals)
    return totals


def region_means(values: Tensor, labels: Tensor, regions: int) -> tuple[Tensor, Tensor]:
    """The mean of `values` `(B, F, N)` in each region, `(B, K, F)`, and the regions' sizes."""
    batch, features, count = values.shape
    kernels = autograd.kernels_without_gradient(REGIONS, values)
    if kernels and len(labels) == batch:
        totals = values.new_zeros(batch, 1 + count // _SUMMED_TOGETHER, regions, features + 1)
        kernels.add_up(values.contiguous(), labels.long().contiguous(), totals)
        sums, sizes = totals.sum(1).split([features, 1], 2)
        return sums / sizes.clamp(min=1), sizes[..., 0]
    sums = values.new_zeros(len(values), regions, values.shape[1])
    sizes = values.new_zeros(len(values), regions)
    numbers = torch.arange(regions, device=values.device)[:, None]
    # A product, because scattered sums are not deterministic on a GPU. Short runs keep it exact.
    for run in _runs(values.shape[2], max(regions, 8 if execution.is_queued(values) else 64)):
        members = (labels[:, None, run] == numbers).to(values.dtype)
        sums = sums + members @ values[..., run].mT
        sizes = sizes + members.sum(2)
    return sums / sizes.clamp(min=1)[..., None], sizes


def renumber(labels: Tensor, keys: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Number the regions that exist from 0 by rising `keys` `(B, K)`.

    Also returns the old number of each new one. Numbers left unused repeat the last region's.
    A label of −1 comes out as some region's.
    """
    order = torch.where(sizes > 0, keys.detach(), torch.inf).argsort(dim=1, stable=True)
    last = (sizes > 0).sum(1, keepdim=True) - 1
    places = torch.arange(keys.shape[1], device=keys.device).minimum(last)
    return order.argsort(1).gather(1, labels.clamp(min=0)), order.gather(1, places)


def one_hot(labels: Tensor, regions: int) -> Tensor:
    """Bool `(B, regions, *space)` of labels `(B, *space)`."""
    numbers = torch.arange(regions, device=labels.device)
    return labels[:, None] == numbers.view(-1, *[1] * (labels.ndim - 1))


def by_first_node(labels: Tensor, regions: int, valid: Tensor | None = None) -> Tensor:
    """Labels `(B, N)` numbered from 0 in the order in which they first occur, and −1 where missing."""
    count = labels.shape[1]
    places = torch.arange(count, device=labels.device).expand_as(labels)
    places = places if valid is None else places.where(valid.flatten(1), count)
    first = labels.new_full((len(labels), regions), count).scatter_reduce(1, labels, places, "amin")
    return nodata.marked(first.argsort(dim=1, stable=True).argsort(1).gather(1, labels), valid)
