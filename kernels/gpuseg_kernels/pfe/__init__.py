"""The edge shrinkage of PFE on a pixel graph. Planes are flat, as in `graph`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class PfeKernels(Protocol):
    """What both back ends provide."""

    def shrink(
        self, weights: Tensor, shifts: Tensor, y: Tensor, bound: Tensor, dual: Tensor,
        flow: Tensor, out: Tensor, /,
    ) -> None:  # fmt: skip
        """E ← clip(My + E, ±bound) in `dual` `(B, C, O, N)`, and out = Mᵀ(old E − 2 · new E).

        `flow` is scratch like `y`, `(B, C, N)`. A stripe of nodes adds to its own part of `out` and to
        the next stripe's, so the even stripes go first, and then the odd ones.
        """

    def inverse_root(
        self, matrix: Tensor, traced: int, steps: int, root: Tensor, factor: Tensor, next_root: Tensor,
        next_inverse: Tensor, inverse: Tensor, /,
    ) -> None:  # fmt: skip
        """`inverse` = `matrix`^(−½) by Newton–Schulz steps, for `(B, D, D)`. The others are scratch.

        It is scaled by the trace of its first `traced` rows.
        """


def _cpu() -> PfeKernels:
    from gpuseg_kernels.pfe import cpu

    return cpu


def _cuda() -> PfeKernels:
    from gpuseg_kernels.pfe import cuda

    return cuda


PFE = Operator("pfe", cpu=_cpu, cuda=_cuda)
