"""Joint bilateral upsampling."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class JointBilateralKernels(Protocol):
    """These have no Triton form."""

    def enlarge(
        self, wide: Tensor, guide: Tensor, rows: Tensor, down: Tensor, across: Tensor,
        gain: Tensor, work: Tensor, out: Tensor, /,
    ) -> None:  # fmt: skip
        """`wide` `(3, B, C + K, h, W)` has the small picture and the signal at each pixel's three columns.

        `rows` and `down` are `(3, H)`, `across` is `(3, W)`, and `work` is `(B, H, 2, W)`.
        """

    def choose(
        self, labels: Tensor, small: Tensor, guide: Tensor, rows: Tensor, down: Tensor,
        columns: Tensor, across: Tensor, price: Tensor, out: Tensor, /,
    ) -> None:  # fmt: skip
        """The label of the best of four cells. `rows` and `down` are `(2, H)`, the other pair `(2, W)`."""


def _cpu() -> JointBilateralKernels:
    from gpuseg_kernels.joint_bilateral import cpu

    return cpu


JOINT_BILATERAL = Operator("joint_bilateral", cpu=_cpu)
