"""The levels of a pixel graph, in the form that multigrid works on."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.lazy import lazy
from gpuseg.graph.offsets import flat_steps
from gpuseg.graph.pixel import PixelGraph
from gpuseg.ops.matrices import identity
from gpuseg.runtime.constants import constant


class PackedLevels(NamedTuple):
    """All levels end to end, as the kernels take them.

    Attributes:
        table: A row for each level: its height, its width, and where its nodes, weights and shifts
            start. A last row holds where they end.
        weights: `(B, edges)`.
        shifts: Each level's offsets, as steps through its flattened picture.
    """

    table: Tensor
    weights: Tensor
    shifts: Tensor


class Pyramid:
    """What multigrid needs of a graph.

    Attributes:
        levels: The graphs, from fine to coarse.
        counts: The number of nodes of each.
        degrees: Those of all levels, end to end.
        dense: The Laplacian of the coarsest level, as a matrix.
    """

    def __init__(self, levels: list[PixelGraph]) -> None:
        self.levels = levels
        self.counts = [math.prod(level.shape) for level in levels]
        self.degrees = torch.cat([level.degree.flatten(1) for level in levels], 1)
        self.dense = _dense_laplacian(levels[-1])

    @lazy
    def packed(self) -> PackedLevels:
        table = []
        node_start = weight_start = 0
        shifts: tuple[int, ...] = ()
        for level, count in zip(self.levels, self.counts, strict=True):
            height, width = level.shape
            table.append((height, width, node_start, weight_start, len(shifts)))
            node_start += count
            weight_start += count * len(level.offsets)
            shifts += flat_steps(level.offsets, width)
        table.append((0, 0, node_start, weight_start, len(shifts)))
        weights = torch.cat([level.weights.flatten(1) for level in self.levels], 1)
        return PackedLevels(
            table=constant(tuple(table), torch.int64, weights.device),
            weights=weights,
            shifts=constant(shifts, torch.int64, weights.device),
        )


def _dense_laplacian(graph: PixelGraph) -> Tensor:
    """`(B, N, N)`, by applying the Laplacian to each unit vector."""
    count = math.prod(graph.shape)
    units = identity(count, graph.weights).view(1, count, *graph.shape)
    return graph.laplacian(units.expand(len(graph.weights), -1, -1, -1)).flatten(2)


def pyramid_of(graph: PixelGraph) -> Pyramid:
    """Cached on the graph, since it does not depend on the leak."""
    if "_pyramid" not in vars(graph):
        vars(graph)["_pyramid"] = Pyramid(graph.pyramid)
    return vars(graph)["_pyramid"]
