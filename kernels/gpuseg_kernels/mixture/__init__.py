"""Gaussian mixtures of a few features."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class MixtureKernels(Protocol):
    """What both back ends provide."""

    def shifted_logs(
        self, points: Tensor, coefficients: Tensor, logs: Tensor, peaks: Tensor, /
    ) -> None:
        """For coefficients `(B, M, K, terms)`: each part's log, less its mixture's greatest, and from −30."""

    def fit(
        self, points: Tensor, seeds: Tensor, steps: int, ridge: float, members: Tensor,
        work: Tensor, coefficients: Tensor, /,
    ) -> None:  # fmt: skip
        """EM from `seeds` `(B, K, F)`.

        `members` `(B, K + 1, N)` and `work` `(B, F + 1, F + 1)` are scratch.
        """


def _cpu() -> MixtureKernels:
    from gpuseg_kernels.mixture import cpu

    return cpu


def _cuda() -> MixtureKernels:
    from gpuseg_kernels.mixture import cuda

    return cuda


MIXTURE = Operator("mixture", cpu=_cpu, cuda=_cuda)
