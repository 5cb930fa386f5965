"""`Pictures`: a batch of one size, which may be too large to see at once."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpuseg.backbones.backbone import Tokens
from gpuseg.core.random import Generator
from gpuseg.core.tensors import as_float
from gpuseg.ops import nodata
from gpuseg.ops.grid import Grid
from gpuseg.ops.indexing import indexed
from gpuseg.ops.tiles import Tile
from gpuseg.runtime.constants import constant


@dataclass(frozen=True, kw_only=True, eq=False)
class Pictures:
    """A batch, and all that is known of it but its scribbles.

    A pixel's "place" is its index in the flattened picture.

    Attributes:
        raw: The values as they came.
        valid: Where there is data, or None for everywhere.
        value_scale: The factor that brings each sample to a model's units, or 1.
        own_features: The caller's `features=`, which may be coarser than the pictures.
        tokens: A backbone's view of the pictures.
    """

    raw: Tensor
    valid: Tensor | None
    value_scale: Tensor
    own_features: Tensor | None
    tokens: Tokens | None
    grid: Grid
    tiles: list[Tile]

    @property
    def like(self) -> Tensor:
        """A tensor with the device and the floating-point type of the work."""
        return self.value_scale

    @property
    def channels(self) -> int:
        return self.raw.shape[1]

    @property
    def pixel_count(self) -> int:
        return self.raw.shape[2:].numel()

    @property
    def is_tiled(self) -> bool:
        return len(self.tiles) > 1

    def sample(self, samples: slice) -> "Pictures":
        return replace(
            self,
            raw=self.raw[samples],
            valid=nodata.part(self.valid, samples),
            value_scale=self.value_scale[samples],
            own_features=nodata.part(self.own_features, samples),
            tokens=None if self.tokens is None else self.tokens.sample(samples),
        )

    def some_pixels(self, count: int) -> Tensor:
        """`(B, C, up to count)`: valid pixels from all over each picture, in a model's units."""
        total = self.pixel_count
        places = Generator(0, self.like).spread(min(count, total), total)[None]
        if self.valid is not None:
            places = nodata.ValidPlaces(self.valid)[places]
        samples = torch.arange(len(self.raw), device=self.raw.device)[:, None]
        pixels = as_float(indexed(self.raw.detach().flatten(2).mT, samples, places).mT)
        return pixels * self.value_scale.flatten(2)

    def neighbours(self, places: Tensor, distances: Sequence[int]) -> Tensor:
        """`(B, distances, axes × 2, N)`: the places that far to either side, or else at the edge."""
        shape = self.grid.shape
        found = []
        for axis, (length, scale) in enumerate(zip(shape, self.grid.scales, strict=True)):
            stride = math.prod(shape[axis + 1 :])
            pairs = tuple((-round(far * scale), round(far * scale)) for far in distances)
            steps = constant(pairs, places.dtype, places.device)[..., None]
            along = places[:, None, None] // stride % length
            moved = (along + steps).clamp(0, length - 1) - along
            found.append(places[:, None, None].add(moved, alpha=stride))
        return torch.cat(found, 2)

    def evaluate_at(self, places: Tensor, core_of: Callable[[Tile], Tensor]) -> Tensor:
        """`(B, N, channels)` of a map at `places` `(B, N)`. Only the tiles that hold one are computed."""
        needed = (tile for tile in self.tiles if self._holds_any(tile, places))
        return self.gather(places, ((tile, core_of(tile)) for tile in needed))

    def gather(self, places: Tensor, cores: Iterable[tuple[Tile, Tensor]]) -> Tensor:
        """`(B, N, channels)` at `places` of a map that comes as the cores of its tiles."""
        if not self.is_tiled:
            ((_, whole),) = cores
            return _take(whole, places).contiguous()
        found = None
        for tile, core in cores:
            is_inside, local = self._locate(places, tile)
            here = _take(core, local)
            found = here if found is None else here.where(is_inside[..., None], found)
        assert found is not None
        return found.contiguous()

    def _holds_any(self, tile: Tile, places: Tensor) -> bool:
        if not self.is_tiled:
            return True
        is_inside, _ = self._locate(places, tile)
        return bool(is_inside.any())

    def _locate(self, places: Tensor, tile: Tile) -> tuple[Tensor, Tensor]:
        """Which `places` lie in the tile's core, and their places there, which for the others are 0."""
        is_inside = torch.ones_like(places, dtype=torch.bool)
        local = torch.zeros_like(places)
        coordinates = torch.unravel_index(places, self.grid.shape)
        for coordinate, span in zip(coordinates, tile.core[1:], strict=True):
            is_inside &= (coordinate >= span.start) & (coordinate < span.stop)
            local = local * (span.stop - span.start) + coordinate - span.start
        return is_inside, local.where(is_inside, 0)


def _take(values: Tensor, places: Tensor) -> Tensor:
    return values.detach().flatten(2).take_along_dim(places[:, None], 2).mT
