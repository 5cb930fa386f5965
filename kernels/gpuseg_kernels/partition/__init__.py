"""The two halves of a primal-dual step on a mask `(B, 1, D, H, W)` and its flux `(B, axes, 1, D, H, W)`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class PartitionKernels(Protocol):
    """These have no Triton form."""

    def primal(
        self, mask: Tensor, flux: Tensor, gain: Tensor, steps: Tensor, beyond: Tensor, /
    ) -> None:
        """Move `mask`, and leave twice that move in `beyond`. `steps` is each axis's, then the mask's."""

    def dual(self, flux: Tensor, beyond: Tensor, weight: Tensor, steps: Tensor, /) -> None:
        """Move `flux` along the gradient of `beyond`, and back to a length of at most `weight`."""


def _cpu() -> PartitionKernels:
    from gpuseg_kernels.partition import cpu

    return cpu


PARTITION = Operator("partition", cpu=_cpu)
