"""Connected components, by flood fills that start only where they have to."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class ComponentKernels(Protocol):
    """These have no Triton form."""

    def number_small(self, labels: Tensor, queue: Tensor, numbers: Tensor, /) -> None:
        """Number from 1 each sample's components with fewer pixels than a row of `queue` is long.

        `labels` is `(B, D, H, W)`, and neighbours share a face. `numbers` must start as 0. It becomes
        −1 in larger components, and where the label is negative.
        """

    def reconstruct(self, masks: Tensor, markers: Tensor, stack: Tensor, out: Tensor, /) -> None:
        """Set `out` in the components of `masks` `(B, H, W)` that hold a marker. Corners connect.

        `out` must start as False, and `stack` `(B, n)` needs room for every pixel of a mask.
        """


def _cpu() -> ComponentKernels:
    from gpuseg_kernels.components import cpu

    return cpu


COMPONENTS = Operator("components", cpu=_cpu)
