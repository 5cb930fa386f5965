"""The pointwise parts of an AITV step.

Pictures are `(B, C, D, H, W)`, with D = 1 unless they are volumes, and fields on edges are
`(B, axes, C, D, H, W)`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class AitvKernels(Protocol):
    """What both back ends provide."""

    @property
    def SHRINKAGES(self) -> tuple[str, ...]:
        """The regularisers, in the order of their numbers."""

    def parts(self, shape: Sequence[int], /) -> int:
        """How many partial sums a batch `(B, C, D, H, W)` leaves: one a row."""

    def right_side(
        self, target: Tensor, weight: Tensor, split: Tensor, dual: Tensor, penalty: Tensor,
        scales: Tensor, out: Tensor, /,
    ) -> None:  # fmt: skip
        """out = weight · target + ∇ᵀ(penalty · split − dual). Further columns of `out` become 0."""

    def shrink(
        self, solved: Tensor, image: Tensor, split: Tensor, dual: Tensor, penalty: Tensor,
        alpha: Tensor, scales: Tensor, periodic: bool, shrinkage: int, running: Tensor,
        sums: Tensor, /,
    ) -> None:  # fmt: skip
        """Update `split` and `dual` from `solved`, whose rows may be longer, and copy it to `image`.

        `sums` gets ‖Δu‖², ‖∇u − w‖² and ‖u‖² of each row: summing those later keeps the result the
        same on any number of threads.
        """

    def refit(
        self, blurred: Tensor, data: Tensor, fit: Tensor, dual: Tensor, penalty: Tensor,
        fidelity: Tensor, poisson: bool, running: Tensor, sums: Tensor, /,
    ) -> None:  # fmt: skip
        """Update the split of an L1 or Poisson data term, and add its residual to `sums`."""

    def conclude(
        self, sums: Tensor, penalty: Tensor, fidelity: Tensor, growth: float, cap: float,
        running: Tensor, out: Tensor, /,
    ) -> None:  # fmt: skip
        """`out` `(2, B)` gets the next penalty, at most `cap` times the fidelity, and the error."""


def _cpu() -> AitvKernels:
    from gpuseg_kernels.aitv import cpu

    return cpu


def _cuda() -> AitvKernels:
    from gpuseg_kernels.aitv import cuda

    return cuda


AITV = Operator("aitv", cpu=_cpu, cuda=_cuda)
