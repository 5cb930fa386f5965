"""Assignment of points `(B, F, N)` to centres, a block of points at a time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class KmeansKernels(Protocol):
    """What both back ends provide."""

    @property
    def SCRATCH(self) -> tuple[int, ...]:
        """The shape of one part's scratch space."""

    def parts(self, count: int, /) -> int:
        """How many shares a pass has. They depend on the size alone, so sums do not on the threads."""

    def nearest(
        self, points: Tensor, centers: Tensor, scratch: Tensor, labels: Tensor, distances: Tensor, /
    ) -> None:
        """For centres `(B, K, F)`. `scratch` is `(B, parts, 3, BLOCK)`."""

    def tally(
        self, points: Tensor, weights: Tensor, centers: Tensor, scratch: Tensor, totals: Tensor, /
    ) -> None:
        """For centres `(B, R, K, F)`, add up each cluster's points, weights and squared distances.

        `totals` is `(B, R, parts, K, F + 2)`, and `scratch` is `(B, R, parts, 3, BLOCK)`.
        """

    def move(
        self,
        totals: Tensor,
        weight: Tensor,
        tol: float,
        centers: Tensor,
        cost: Tensor,
        error: Tensor,
        /,
    ) -> None:
        """Lloyd's update from the `totals` of `tally`, for the samples whose `error` is not under `tol`."""

    def seed(self, points: Tensor, odds: Tensor, distances: Tensor, centers: Tensor, /) -> None:
        """k-means++: each centre is the point with the most `odds` `(K, R, N)` times squared distance."""


def _cpu() -> KmeansKernels:
    from gpuseg_kernels.kmeans import cpu

    return cpu


def _cuda() -> KmeansKernels:
    from gpuseg_kernels.kmeans import cuda

    return cuda


KMEANS = Operator("kmeans", cpu=_cpu, cuda=_cuda)
