"""Filters whose edges reflect."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class FilterKernels(Protocol):
    """What both back ends provide."""

    def gaussian(self, image: Tensor, sigma: float, radius: int, out: Tensor, /) -> None:
        """Blur the middle axis of `(before, length, after)`."""

    def slopes(self, image: Tensor, out: Tensor, /) -> None:
        """The root mean square gradient `(B, H, W)` of `(B, C, H, W)`, by central differences."""


def _cpu() -> FilterKernels:
    from gpuseg_kernels.filters import cpu

    return cpu


def _cuda() -> FilterKernels:
    from gpuseg_kernels.filters import cuda

    return cuda


FILTERS = Operator("filters", cpu=_cpu, cuda=_cuda)
