"""The matting Laplacian at listed pixels. Pictures are flat, and a window is named by its centre."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class MattingKernels(Protocol):
    """These have no Triton form."""

    def statistics(
        self,
        colors: Tensor,
        centers: Tensor,
        width: int,
        ridge: float,
        share: float,
        out: Tensor,
        /,
    ) -> None:
        """Each window's mean colour, and the six entries of its covariance's inverse."""

    def fit(
        self, colors: Tensor, alpha: Tensor, centers: Tensor, width: int, statistics: Tensor,
        fits: Tensor, /,
    ) -> None:  # fmt: skip
        """Each window's affine fit to `alpha`."""

    def misfit(
        self,
        colors: Tensor,
        alpha: Tensor,
        places: Tensor,
        width: int,
        fits: Tensor,
        out: Tensor,
        /,
    ) -> None:
        """At each place, the sum over its windows of `alpha` less their fit."""


def _cpu() -> MattingKernels:
    from gpuseg_kernels.matting import cpu

    return cpu


MATTING = Operator("matting", cpu=_cpu)
