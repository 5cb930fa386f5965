"""What speaks for an object at each pixel of frames `(T, C, H, W)`. `work` is `(5, T, H, W)`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class EvidenceKernels(Protocol):
    """These have no Triton form."""

    def soften(
        self, frames: Tensor, gain: Tensor, scene: Tensor, glare: float, work: Tensor, /
    ) -> None:
        """Means over the channels: the softened frame, and its difference times itself and `scene`."""

    def weigh(self, work: Tensor, sums: Tensor, sensitivity: Tensor, constants: Tensor, /) -> None:
        """Leave each pixel's saving in `work[3]`, and its border's cost in `work[4]`."""

    def trim(
        self, before: Tensor, frames: Tensor, scene: Tensor, gain: Tensor, constants: Tensor,
        mask: Tensor, /,
    ) -> None:  # fmt: skip
        """Clear from `mask` the rim pixels of `before` that are faint beside those within two pixels."""


def _cpu() -> EvidenceKernels:
    from gpuseg_kernels.evidence import cpu

    return cpu


EVIDENCE = Operator("evidence", cpu=_cpu)
