"""sRGB to Lab."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class ColorKernels(Protocol):
    """What both back ends provide."""

    def lab(
        self, rgb: Tensor, linear: Tensor, mix: Tensor, compressed: Tensor, out: Tensor, /
    ) -> None:
        """Lab / 100 of `rgb` `(B, 3, N)`. `mix` takes linear RGB to XYZ over the white's."""


def _cpu() -> ColorKernels:
    from gpuseg_kernels.color import cpu

    return cpu


def _cuda() -> ColorKernels:
    from gpuseg_kernels.color import cuda

    return cuda


COLOR = Operator("color", cpu=_cpu, cuda=_cuda)
