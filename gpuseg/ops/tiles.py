"""Overlapping tiles of a picture or volume that is too large to solve at once."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from gpuseg.core import checks
from gpuseg.core.errors import InputError

# A sample with more values than this is tiled. The solvers hold some 15 copies, so this is 2 GB.
# The size alone decides, not the free memory, so that every machine gives the same result.
MOST_VALUES = 1 << 25
_TILE_VALUES = 3 << 20
_RUN = 1 << 20


class Tile(NamedTuple):
    """Indices into the picture: `wide` is what to read, and `core` what the tile answers for."""

    wide: tuple[Any, ...]
    core: tuple[Any, ...]
    core_in_wide: tuple[Any, ...]

    @classmethod
    def around(cls, core: Sequence[slice], margin: int, shape: Sequence[int]) -> "Tile":
        wide = [
            slice(max(part.start - margin, 0), min(part.stop + margin, length))
            for part, length in zip(core, shape, strict=True)
        ]
        core_in_wide = [
            slice(c.start - w.start, c.stop - w.start) for c, w in zip(core, wide, strict=True)
        ]
        return cls((..., *wide), (..., *core), (..., *core_in_wide))


def tiling(
    shape: Sequence[int],
    channels: int,
    side: int | None,
    margin: int,
    *,
    multiple: int = 1,
    wraps: bool = False,
) -> list[Tile]:
    """Tiles of about `side`, whose edges fall on a `multiple`. None chooses, and 0 gives one tile."""
    if wraps and side:
        raise InputError("tile needs boundary='reflect', since tiles do not wrap round")
    if side is None:
        fitting = max(round((_TILE_VALUES / channels) ** (1 / len(shape))), 4 * margin)
        side = fitting if channels * math.prod(shape) > MOST_VALUES and not wraps else 0
    side = checks.integer("tile", side, least=0) or max(shape)
    cuts = []
    for length in shape:
        step = multiple * math.ceil(length / math.ceil(length / side) / multiple)
        cuts.append([slice(start, min(start + step, length)) for start in range(0, length, step)])
    margin = multiple * math.ceil(margin / multiple)
    return [Tile.around(core, margin, shape) for core in itertools.product(*cuts)]


def runs(count: int, size: int = _RUN) -> Iterator[slice]:
    """`count` places in stretches of `size`."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))
