"""Smoothing in overlapping tiles, for a picture that is too large to solve at once."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from gpuseg.image.inputs import Scaled
from gpuseg.methods.aitv import defaults, far_values
from gpuseg.methods.aitv.estimation import Statistics
from gpuseg.methods.aitv.settings import Settings
from gpuseg.methods.aitv.solver import Solution, Solver
from gpuseg.ops.tiles import Tile, tiling


def plan_tiles(picture: Scaled, settings: Settings, kernel: Tensor | None) -> list[Tile]:
    """The tiles to solve, which for most pictures is one."""
    _, channels, *shape = picture.raw.shape
    margin = defaults.PICTURE_TILE_MARGIN if len(shape) == 2 else defaults.VOLUME_TILE_MARGIN
    if kernel is not None:
        margin += max(kernel.shape)
    return tiling(shape, channels, settings.tile, margin, wraps=settings.boundary == "periodic")


def pooled_statistics(picture: Scaled, tiles: Sequence[Tile]) -> Statistics:
    """Those of the whole picture, so that every tile is smoothed alike."""

    def cores() -> Iterator[tuple[Tensor, Tensor | None]]:
        for tile in tiles:
            data = picture.part(tile.core)
            yield data, far_values.inliers(picture, data, tile.core)

    return Statistics.pooled(cores())


def solve_tiles(solver: Solver, tiles: Sequence[Tile]) -> Solution:
    """Solve each tile, and join their cores. A sample has converged if all its tiles have."""
    picture = solver.picture
    image = picture.low.new_empty(picture.raw.shape)
    extra = picture.low.new_empty(solver.extra.shape)
    converged = []
    iterations = []
    for tile in tiles:
        part = solver.solve(picture.part(tile.wide), tile.wide)
        image[tile.core] = part.image[tile.core_in_wide]
        extra[tile.core] = part.extra[tile.core_in_wide]
        converged.append(part.converged)
        iterations.append(part.iterations)
    return Solution(
        image=image,
        extra=extra,
        fidelity=part.fidelity,
        converged=torch.stack(converged).all(0),
        iterations=torch.stack(iterations).amax(0),
    )
