"""Dilation and erosion of bytes by a rectangle."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class MorphologyKernels(Protocol):
    """What both back ends provide."""

    def dilate(self, image: Tensor, down: int, across: int, flip: int, out: Tensor, /) -> None:
        """The greatest value within those radii, in planes `(N, H, W)`.

        Values are XORed with `flip` on the way in and out, so 255 gives the least.
        """


def _cpu() -> MorphologyKernels:
    from gpuseg_kernels.morphology import cpu

    return cpu


def _cuda() -> MorphologyKernels:
    from gpuseg_kernels.morphology import cuda

    return cuda


MORPHOLOGY = Operator("morphology", cpu=_cpu, cuda=_cuda)
