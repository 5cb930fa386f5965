"""Weighted L1 regression of many small blocks on one design, each by ADMM to its own stop.

The step is that of `gpuseg.methods.decomposition.fits`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class RegressionKernels(Protocol):
    """What both back ends provide."""

    @property
    def MOST_ATOMS(self) -> int:
        """The most rows that a design may have."""

    def minimize(
        self, targets: Tensor, design: Tensor, inverse: Tensor, gram: Tensor, weights: Tensor,
        first_slack: float, decay: float, tol: float, max_iter: int, dual: Tensor, fit: Tensor,
        last: Tensor, /,
    ) -> None:  # fmt: skip
        """For `targets` and `dual` `(N, S)`, `design` and `inverse` `(K, S)`, and `weights` `(S,)`.

        `gram` is design designᵀ / S. `fit` `(N, 2, K)` gets the coefficients and the dual's fit, and
        `last` `(N, 3)` the slack, the error and the number of steps.
        """


def _cpu() -> RegressionKernels:
    from gpuseg_kernels.regression import cpu

    return cpu


def _cuda() -> RegressionKernels:
    from gpuseg_kernels.regression import cuda

    return cuda


REGRESSION = Operator("regression", cpu=_cpu, cuda=_cuda)
