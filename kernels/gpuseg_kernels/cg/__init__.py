"""The updates of conjugate gradients, on signals `(B, C, N)`.

An inner product is kept as its parts `(B, C, parts)`, which depend on the size alone.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class CgKernels(Protocol):
    """What both back ends provide."""

    def parts(self, count: int, /) -> int:
        """How many partial sums a channel leaves."""

    def dot(self, first: Tensor, second: Tensor, out: Tensor, /) -> None:
        """The inner product of each channel, in parts."""

    def turn(self, smoothed: Tensor, energy: Tensor, before: Tensor, direction: Tensor, /) -> None:
        """direction ← smoothed + energy / before · direction."""

    def move(
        self, direction: Tensor, product: Tensor, energy: Tensor, curvature: Tensor,
        before: Tensor, bound: Tensor, solution: Tensor, residual: Tensor, left: Tensor,
        steps: Tensor, /,
    ) -> None:  # fmt: skip
        """Go energy / curvature along `direction`. `left` gets the new residual's squared norm.

        A sample stays where it is if that norm was `before` under `bound` `(B, C)` in each channel.
        The others add 1 to their `steps`.
        """


def _cpu() -> CgKernels:
    from gpuseg_kernels.cg import cpu

    return cpu


def _cuda() -> CgKernels:
    from gpuseg_kernels.cg import cuda

    return cuda


CG = Operator("cg", cpu=_cpu, cuda=_cuda)
