"""The matting Laplacian. A window is named by its centre."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class MattingKernels(Protocol):
    """For a CPU: at listed pixels of one flat picture."""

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


class GridKernels(Protocol):
    """For a GPU: on a whole batch `(B, 3, H, W)`, where blocks with no unknown pixel cost little."""

    def statistics(self, colors: Tensor, ridge: float, share: float, out: Tensor, /) -> None:
        """`(B, 9, H, W)`: each window's mean colour, and the six entries of its covariance's inverse."""

    def product(
        self, colors: Tensor, statistics: Tensor, unknown: Tensor, alpha: Tensor, weight: float,
        out: Tensor, /,
    ) -> None:  # fmt: skip
        """(L + weight) alpha at the `unknown` pixels, and 0 elsewhere. Those three are `(B, 1, H, W)`."""


def _cpu() -> MattingKernels:
    from gpuseg_kernels.matting import cpu

    return cpu


def _cuda() -> GridKernels:
    from gpuseg_kernels.matting import cuda

    return cuda


MATTING = Operator("matting", cpu=_cpu)
MATTING_ON_GRID = Operator("matting", cuda=_cuda)
