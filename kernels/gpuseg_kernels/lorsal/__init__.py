"""A whole fit of LORSAL, for each sample of a batch by itself. Matrices have the classes first."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class LorsalKernels(Protocol):
    """What both back ends provide."""

    @property
    def TABLES(self) -> int:
        """The tables `(K, F)` of one sample's scratch space."""

    def fit(
        self, design: Tensor, rows: Tensor, targets: Tensor, mass: Tensor, basis: Tensor,
        axes: Tensor, curvature: Tensor, l1: float, beta: float, passes: int, tol: float,
        max_iter: int, scores: Tensor, work: Tensor, last: Tensor, /,
    ) -> None:  # fmt: skip
        """`design` is `(B, F, N)` and `targets` `(B, K, N)`; `rows` and `axes` are it and `basis` turned.

        `work` starts at 0. `last` gets each sample's error and its number of steps.
        """


def _cpu() -> LorsalKernels:
    from gpuseg_kernels.lorsal import cpu

    return cpu


def _cuda() -> LorsalKernels:
    from gpuseg_kernels.lorsal import cuda

    return cuda


LORSAL = Operator("lorsal", cpu=_cpu, cuda=_cuda)
