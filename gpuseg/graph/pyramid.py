"""The levels of a pixel graph, in the form that multigrid works on."""

import math

import torch
from torch import Tensor

from gpuseg.core.lazy import lazy
from gpuseg.graph.pixel import PixelGraph
from gpuseg.ops.matrices import identity
from gpuseg.runtime.constants import constant


class Pyramid:
    """What multigrid needs of a graph. Flat tensors hold all its `levels`, end to end."""

    def __init__(self, levels: list[PixelGraph]) -> None:
        self.levels, self.counts = levels, [math.prod(level.shape) for level in levels]
        self.degrees = torch.cat([level.degree.flatten(1) for level in levels], 1)
        last, count = levels[-1], self.counts[-1]
        units = identity(count, last.weights).view(1, count, *last.shape)
        self.dense = last.laplacian(units.expand(len(last.weights), -1, -1, -1)).flatten(2)

    @lazy
    def packed(self) -> tuple[Tensor, Tensor, Tensor]:
        """For the kernels: a table of each level's size and starts, the weights, and the shifts."""
        table, nodes, weights = [], 0, 0
        shifts: tuple[int, ...] = ()
        for level, count in zip(self.levels, self.counts, strict=True):
            table.append((*level.shape, nodes, weights, len(shifts)))
            nodes, weights = nodes + count, weights + count * len(level.offsets)
            shifts += level._steps
        table.append((0, 0, nodes, weights, len(shifts)))
        flat = torch.cat([level.weights.flatten(1) for level in self.levels], 1)
        return (
            constant(tuple(table), torch.int64, flat.device),
            flat,
            constant(shifts, torch.int64, flat.device),
        )


def pyramid_of(graph: PixelGraph) -> Pyramid:
    """Made once for each graph, since it does not depend on the leak."""
    if "_pyramid" not in vars(graph):
        vars(graph)["_pyramid"] = Pyramid(graph.pyramid)
    return vars(graph)["_pyramid"]
