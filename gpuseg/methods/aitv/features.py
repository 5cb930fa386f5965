"""The lifted pixels of a picture that may be huge, or have missing data or far values."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpuseg.core.lazy import lazy
from gpuseg.image.inputs import Scaled
from gpuseg.methods.aitv import far_values
from gpuseg.methods.aitv.lifting import Extent, Lift, stretched, with_lift
from gpuseg.ops import nodata, tiles
from gpuseg.ops.kmeans import Points


@dataclass(frozen=True)
class Features(Points):
    """The points to cluster. Those of a huge picture are computed in each pass, a run at a time.

    Attributes:
        smoothed: `(B, C, N)`, in the picture's own units.
        units: `(B, C, 2)`, as `units_of` gives them.
        extra: `(B, E, N)`, further channels in 0–1.
        lift: The colour space to add.
        valid: `(B, N)`, false where data is missing.
        reach: `(B, 1, 1)`, as in `far_values`.
    """

    smoothed: Tensor
    units: Tensor
    extra: Tensor
    lift: Lift
    valid: Tensor | None
    reach: Tensor | None

    @property
    def count(self) -> int:
        return self.smoothed.shape[2]

    @lazy
    def runs(self) -> list[slice]:
        """The stretches of pixels whose features are held at once."""
        if self.smoothed.shape[1:].numel() > tiles.MOST_VALUES:
            return list(tiles.runs(self.count))
        return [slice(0, self.count)]

    def at(self, places: slice | Tensor) -> Tensor:
        """The features at `places`, with valid pixels standing in for missing ones."""
        if self.valid is None:
            return self.pixels(places)
        return self.pixels(self._valid_places[places])

    def pixels(self, places: slice | Tensor) -> Tensor:
        """The features at `places`, whether or not the pixels there are valid."""
        if len(self.runs) == 1:
            return _take(self._whole, places)
        return stretched(self._unscaled(places), self._extent_by_runs)

    def of(self, samples: Tensor, places: Tensor) -> Tensor:
        """`(n, F)`: the features of pixel `places[i]` in sample `samples[i]`."""
        if len(self.runs) == 1:
            return self._whole[samples, :, places]
        return self.pixels(places)[samples, :, torch.arange(len(places), device=places.device)]

    @property
    def _colors(self) -> int:
        return self.smoothed.shape[1]

    @lazy
    def _valid_places(self) -> nodata.ValidPlaces:
        assert self.valid is not None
        return nodata.ValidPlaces(self.valid)

    @lazy
    def _whole(self) -> Tensor:
        features = self._unscaled(slice(None))
        extent = Extent.of(nodata.only_valid(features, self.valid))
        return stretched(features, far_values.limit_extent(extent, self._colors, self.reach))

    @lazy
    def _extent_by_runs(self) -> Extent:
        extremes: list[Tensor] = []
        for run in self.runs:
            places = run if self.valid is None else self._valid_places[run]
            extremes.extend(Extent.of(self._unscaled(places)))
        extent = Extent.of(torch.cat(extremes, 2))
        return far_values.limit_extent(extent, self._colors, self.reach)

    def _unscaled(self, places: slice | Tensor) -> Tensor:
        black, span = self._black_and_span
        picture = (_take(self.smoothed.detach(), places) - black).div_(span)
        picture = far_values.compress(picture, self.reach)
        if self.extra.shape[1] > 0:
            picture = torch.cat([picture, _take(self.extra.detach(), places)], 1)
        return with_lift(picture, self._colors, self.lift)

    @lazy
    def _black_and_span(self) -> tuple[Tensor, Tensor]:
        black, span = self.units.detach().split(1, 2)
        return black, span


def units_of(picture: Scaled) -> Tensor:
    """The black and the span of each channel, `(B, C, 2)`. A value is black + span · one in 0–1."""
    units = torch.cat([picture.black.flatten(2), picture.span.flatten(2)], 2).detach()
    return units.expand(*picture.raw.shape[:2], 2).contiguous()


def _take(points: Tensor, places: slice | Tensor) -> Tensor:
    """`places` may differ from sample to sample."""
    if isinstance(places, Tensor) and places.ndim == 2:
        return points.take_along_dim(places[:, None], 2)
    return points[..., places]
