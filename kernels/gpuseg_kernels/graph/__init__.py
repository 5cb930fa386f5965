"""Products and multigrid cycles on pixel graphs.

Planes are flat here, and an offset is a shift along them. An edge that would leave the picture has
weight 0, so only the two ends of a plane need care.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class GraphKernels(Protocol):
    """What both back ends provide."""

    def laplacian(
        self, weights: Tensor, shifts: Tensor, leak: Tensor, x: Tensor, out: Tensor, /
    ) -> None:
        """out = (L + leak) x, for weights `(B, O, H, W)`, leak `(B, 1, H, W)` and x `(B, C, H, W)`."""

    def cycle(
        self, levels: Tensor, weights: Tensor, shifts: Tensor, leak: Tensor, relax: Tensor,
        inverse: Tensor, boost: float, large: Sequence[int], right: Tensor, x: Tensor, z: Tensor,
        /,
    ) -> None:  # fmt: skip
        """One V-cycle, with all levels packed end to end along the last axis of each array.

        `levels` has a row for each, and one for the end. The finest level of `right` holds the input, and
        that of `x` holds `relax` times the input. The result is left in the finest level of `z`.
        `large` has the nodes of the levels that a GPU shares out, and of the next.
        """

    def solve(
        self, levels: Tensor, weights: Tensor, shifts: Tensor, leak: Tensor, relax: Tensor,
        inverse: Tensor, boost: float, own_leak: Tensor, given: Tensor, start: Tensor,
        is_started: bool, tol: float, max_iter: int, right: Tensor, x: Tensor, z: Tensor,
        direction: Tensor, solution: Tensor, /,
    ) -> None:  # fmt: skip
        """CG for (L + `own_leak`) solution = `given` with that cycle, each channel by itself.

        The residual lives in the finest level of `right`, and the product in that of `x`.
        """


def _cpu() -> GraphKernels:
    from gpuseg_kernels.graph import cpu

    return cpu


def _cuda() -> GraphKernels:
    from gpuseg_kernels.graph import cuda

    return cuda


GRAPH = Operator("graph", cpu=_cpu, cuda=_cuda)
