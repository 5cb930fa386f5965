"""Exact solves of (weight + stiffness ∇ᵀ∇) u = b. A CPU and a GPU go different ways."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class RingKernels(Protocol):
    """For a CPU: rows are transformed, and columns solved by recursion."""

    @property
    def TABLES(self) -> int:
        """The tables of one block of columns."""

    def probe(
        self, spectrum: Tensor, weight: Tensor, stiffness: Tensor, depth_shift: Tensor,
        eigenvalues: Tensor, along: float, periodic: bool, probes: Tensor, tables: Tensor,
        scratch: Tensor, readings: Tensor, /,
    ) -> None:  # fmt: skip
        """Solve each plane `(H, columns)` aside, and read two weighted sums off each row.

        Columns go in blocks that stay in cache. `readings` is `(planes, blocks, 2, H)`.
        """

    def correct(
        self, spectrum: Tensor, periodic: bool, sources: Tensor, strengths: Tensor,
        tables: Tensor, scratch: Tensor, /,
    ) -> None:  # fmt: skip
        """Add two sources to each row, at `strengths` `(planes, 2, H)`, and solve in place."""

    def response(
        self, weight: Tensor, stiffness: Tensor, depth_shift: Tensor, eigenvalues: Tensor,
        across: float, width: int, ring: int, periodic: bool, out: Tensor, /,
    ) -> None:  # fmt: skip
        """Minus the reading that a unit source gives, `(planes, 2, frequencies down a column)`.

        The Green's function on a ring is g(d) = (r^d + r^(ring − d)) / ((1 − r^ring)(1/r − r)).
        """


class PlaneKernels(Protocol):
    """For a GPU: what lies between the two FFTs of each plane."""

    def reorder(self, source: Tensor, out: Tensor, undo: bool, /) -> None:
        """Put planes `(..., H, W)` in Makhoul's order, or back."""

    def divide(
        self, spectrum: Tensor, weight: Tensor, stiffness: Tensor, depth_shift: Tensor,
        rows: Tensor, columns: Tensor, row_scale: float, column_scale: float, periodic: bool,
        out: Tensor, /,
    ) -> None:  # fmt: skip
        """Divide a half spectrum `(B, C, D, H, W/2 + 1, 2)` by the system's eigenvalues.

        `rows` and `columns` hold sin(πk / 2n) for k from 0 to the length n. Backwards they are the cosines,
        which so stay exact where they are small.
        """


def _cpu() -> RingKernels:
    from gpuseg_kernels.screened_poisson import cpu

    return cpu


def _cuda() -> PlaneKernels:
    from gpuseg_kernels.screened_poisson import cuda

    return cuda


RING_SOLVE = Operator("screened_poisson", cpu=_cpu)
PLANE_SOLVE = Operator("screened_poisson", cuda=_cuda)
