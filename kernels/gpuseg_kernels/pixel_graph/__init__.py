"""Building pixel graphs, whose weights are `(B, O, H, W)` for `offsets` `(O, 2)` of steps down and right."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class PixelGraphKernels(Protocol):
    """What both back ends provide."""

    def squares(self, features: Tensor, offsets: Tensor, out: Tensor, /) -> None:
        """The squared distance along each edge, and 0 for one that leaves the picture."""

    def degrees(self, weights: Tensor, offsets: Tensor, out: Tensor, /) -> None:
        """The sum of each pixel's weights, `(B, H, W)`."""

    def coarsen(self, weights: Tensor, targets: Tensor, out: Tensor, /) -> None:
        """Add each edge of a 2×2 block to a coarse one.

        `targets` `(4 O, 2)` has that one's plane, or −1, and how many blocks to the left it starts.
        """


def _cpu() -> PixelGraphKernels:
    from gpuseg_kernels.pixel_graph import cpu

    return cpu


def _cuda() -> PixelGraphKernels:
    from gpuseg_kernels.pixel_graph import cuda

    return cuda


PIXEL_GRAPH = Operator("pixel_graph", cpu=_cpu, cuda=_cuda)
