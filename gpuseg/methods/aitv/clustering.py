"""The third stage: k-means on the lifted pixels."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.methods.aitv.features import Features
from gpuseg.ops import nodata
from gpuseg.ops.assignment import nearest, region_means, renumber
from gpuseg.ops.color import brightness
from gpuseg.ops.kmeans import find_centers
from gpuseg.ops.small_objects import merge_small_objects

MOST_REGIONS = 4096


@dataclass(frozen=True)
class Clustering:
    """The options of `sat` that reach its last stage. They are checked on construction."""

    k: int
    seed: int
    restarts: int
    min_size: int | None

    def __post_init__(self) -> None:
        checks.integer("k", self.k, most=MOST_REGIONS)
        checks.integer("seed", self.seed, least=0)
        checks.integer("restarts", self.restarts)
        if self.min_size is not None:
            checks.integer("min_size", self.min_size, least=0)


class Regions(NamedTuple):
    """Labels `(B, N)` from dark to bright, and each region's mean colour `(B, k, C)`."""

    labels: Tensor
    means: Tensor


def cluster(features: Features, shape: torch.Size, colors: Tensor, options: Clustering) -> Regions:
    """Divide pictures of that `shape` into regions, at most as many as each has `colors` `(B,)`."""
    centers = find_centers(
        features, options.k, seed=options.seed, restarts=options.restarts, limit=colors
    )
    labels = colors.new_empty(len(colors), features.count)
    for run in features.runs:
        closest, _ = nearest(features.pixels(run), centers)
        labels[:, run] = _mark_nodata(closest, features, run)
    merge_small_objects(labels.unflatten(1, shape), centers, features.of, options.min_size)
    return _sort_by_brightness(labels, features, options.k)


def _sort_by_brightness(labels: Tensor, features: Features, k: int) -> Regions:
    means, sizes = region_means(features.smoothed, labels, k)
    # The gradient of the means holds its own copy of the labels, so these may change in place.
    for run in features.runs:
        renumbered, order = renumber(labels[:, run], brightness(means, 2), sizes)
        labels[:, run] = _mark_nodata(renumbered, features, run)
    return Regions(labels, means.take_along_dim(order[..., None], 1))


def _mark_nodata(labels: Tensor, features: Features, run: slice) -> Tensor:
    return nodata.marked(labels, nodata.part(features.valid, (..., run)))
