"""The second and third stages: lift a smoothed batch, and cluster its pixels."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.lazy import lazy
from gpuseg.methods.aitv.lifting import Lift, drawn_in, extent, stretched, with_lift, without_far
from gpuseg.ops import nodata, tiles
from gpuseg.ops.assignment import nearest, region_means, renumber
from gpuseg.ops.color import brightness
from gpuseg.ops.kmeans import Points, find_centers
from gpuseg.ops.small_objects import merge_small_objects

MOST_REGIONS = 4096


@dataclass(frozen=True)
class Features(Points):
    """The lifted pixels. Those of a huge picture are made anew for each pass, a run at a time.

    `smoothed` `(B, C, N)` is `black` + `span` · the picture in 0–1, and `extra` has further channels.
    `at` gives only valid pixels, and `pixels` all.
    """

    smoothed: Tensor
    black: Tensor
    span: Tensor
    extra: Tensor
    lift: Lift
    valid: Tensor | None
    reach: Tensor | None

    @property
    def count(self) -> int:
        return self.smoothed.shape[2]

    @lazy
    def runs(self) -> list[slice]:
        huge = self.smoothed.shape[1:].numel() > tiles.MOST_VALUES
        return list(tiles.runs(self.count)) if huge else [slice(0, self.count)]

    def at(self, places: slice | Tensor) -> Tensor:
        return self.pixels(places if self.valid is None else self._places[places])

    def pixels(self, places: slice | Tensor) -> Tensor:
        if len(self.runs) == 1:
            return _taken(self._whole, places)
        return stretched(self._unscaled(places), *self._extent)

    def of(self, samples: Tensor, places: Tensor) -> Tensor:
        """`(n, F)`: each of the pixels at `places`, in its one of `samples`."""
        if len(self.runs) == 1:
            return self._whole[samples, :, places]
        return self.pixels(places)[samples, :, torch.arange(len(places), device=places.device)]

    @lazy
    def _places(self) -> nodata.ValidPlaces:
        assert self.valid is not None
        return nodata.ValidPlaces(self.valid)

    @lazy
    def _whole(self) -> Tensor:
        features = self._unscaled(slice(None))
        ends = extent(nodata.only_valid(features, self.valid))
        return stretched(features, *without_far(ends, self.smoothed.shape[1], self.reach))

    @lazy
    def _extent(self) -> tuple[Tensor, ...]:
        runs = self.runs if self.valid is None else map(self._places.__getitem__, self.runs)
        ends = [end for run in runs for end in extent(self._unscaled(run))]
        return without_far(extent(torch.cat(ends, 2)), self.smoothed.shape[1], self.reach)

    def _unscaled(self, places: slice | Tensor) -> Tensor:
        picture = _taken(self.smoothed.detach(), places) - self.black.detach()
        picture = drawn_in(picture.div_(self.span.detach()), self.reach)
        if self.extra.shape[1]:
            picture = torch.cat([picture, _taken(self.extra.detach(), places)], 1)
        return with_lift(picture, self.smoothed.shape[1], self.lift)


def _taken(points: Tensor, places: slice | Tensor) -> Tensor:
    """`places` may differ from sample to sample."""
    if isinstance(places, Tensor) and places.ndim == 2:
        return points.take_along_dim(places[:, None], 2)
    return points[..., places]


class Clustering(NamedTuple):
    """The options of `sat` that reach its last stage."""

    k: int
    seed: int
    restarts: int
    min_size: int | None = None

    def checked(self) -> "Clustering":
        checks.integer("k", self.k, most=MOST_REGIONS)
        checks.integer("seed", self.seed, least=0)
        checks.integer("restarts", self.restarts)
        if self.min_size is not None:
            checks.integer("min_size", self.min_size, least=0)
        return self


def cluster(
    features: Features, shape: torch.Size, colors: Tensor, options: Clustering
) -> tuple[Tensor, Tensor]:
    """Labels `(B, N)` from dark to bright, and the regions' means. `colors` limits their number."""
    k, seed, restarts, min_size = options
    centers = find_centers(features, k, seed=seed, restarts=restarts, limit=colors)
    labels = colors.new_empty(len(colors), features.count)
    for run in features.runs:
        found = nearest(features.pixels(run), centers)[0]
        labels[:, run] = nodata.marked(found, nodata.part(features.valid, (..., run)))
    merge_small_objects(labels.unflatten(1, shape), centers, features.of, min_size)
    means, sizes = region_means(features.smoothed, labels, k)
    # The gradient of the means holds its own copy of the labels, so these may change in place.
    for run in features.runs:
        found, order = renumber(labels[:, run], brightness(means, 2), sizes)
        labels[:, run] = nodata.marked(found, nodata.part(features.valid, (..., run)))
    return labels, means.take_along_dim(order[..., None], 1)
