"""The second and third stages: lift a smoothed batch, and cluster its pixels."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpuseg.core.lazy import lazy
from gpuseg.methods.sat.lifting import Lift, extent, stretched, with_lift
from gpuseg.ops import tiles
from gpuseg.ops.assignment import nearest, region_means, renumber
from gpuseg.ops.color import brightness
from gpuseg.ops.kmeans import Points, find_centers


@dataclass(frozen=True)
class Features(Points):
    """The lifted pixels. Those of a huge picture are made anew for each pass, a run at a time.

    `smoothed` `(B, C, N)` is `black` + `span` · the picture in 0–1, and `extra` has further channels.
    """

    smoothed: Tensor
    black: Tensor
    span: Tensor
    extra: Tensor
    lift: Lift

    @property
    def count(self) -> int:
        return self.smoothed.shape[2]

    @lazy
    def runs(self) -> list[slice]:
        huge = self.smoothed.shape[1:].numel() > tiles.MOST_VALUES
        return list(tiles.runs(self.count)) if huge else [slice(0, self.count)]

    def at(self, places: slice | Tensor) -> Tensor:
        if len(self.runs) == 1:
            return self._whole[..., places]
        return stretched(self._unscaled(places), *self._extent)

    @lazy
    def _whole(self) -> Tensor:
        features = self._unscaled(slice(None))
        return stretched(features, *extent(features))

    @lazy
    def _extent(self) -> tuple[Tensor, Tensor]:
        ends = [end for run in self.runs for end in extent(self._unscaled(run))]
        return extent(torch.cat(ends, 2))

    def _unscaled(self, places: slice | Tensor) -> Tensor:
        picture = (self.smoothed.detach()[..., places] - self.black.detach()).div_(
            self.span.detach()
        )
        if self.extra.shape[1]:
            picture = torch.cat([picture, self.extra.detach()[..., places]], 1)
        return with_lift(picture, self.smoothed.shape[1], self.lift)


def cluster(
    features: Features, k: int, colors: Tensor, seed: int, restarts: int
) -> tuple[Tensor, Tensor]:
    """Labels `(B, N)` from dark to bright, and the regions' means. `colors` limits their number."""
    centers = find_centers(features, k, seed=seed, restarts=restarts, limit=colors)
    labels = colors.new_empty(len(colors), features.count)
    for run in features.runs:
        labels[:, run] = nearest(features.at(run), centers)[0]
    means, sizes = region_means(features.smoothed, labels, k)
    # The gradient of the means holds its own copy of the labels, so these may change in place.
    for run in features.runs:
        labels[:, run], order = renumber(labels[:, run], brightness(means, 2), sizes)
    return labels, means.take_along_dim(order[..., None], 1)
