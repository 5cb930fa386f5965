"""Solve (weight + stiffness ∇ᵀ∇) u = b on flat pictures by red-black sweeps, from a good guess.

While the stiffness is a small multiple of the weight, a few sweeps in the cache cost far less than
two transforms. Their factors are those of Golub and Varga's cyclic Chebyshev method (1961).
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class RelaxationKernels(Protocol):
    """These have no Triton form."""

    def relax(
        self, right: Tensor, guess: Tensor, weight: Tensor, stiffness: Tensor, along: float,
        across: float, sweeps: Tensor, out: Tensor, /,
    ) -> None:  # fmt: skip
        """Take `sweeps` `(B,)` half sweeps on planes `(B, C, H, W)` with reflecting edges.

        `along` and `across` multiply the stiffness down the columns and along the rows. The rows of
        `right` and `out` may be longer. A sample with no sweeps is left out.
        """


def _cpu() -> RelaxationKernels:
    from gpuseg_kernels.relaxation import cpu

    return cpu


RELAXATION = Operator("relaxation", cpu=_cpu)
