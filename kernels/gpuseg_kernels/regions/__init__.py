"""Sums over labelled regions, and the merging of small ones."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class RegionKernels(Protocol):
    """These have no Triton form."""

    def add_up(self, values: Tensor, labels: Tensor, totals: Tensor, /) -> None:
        """Add `values` `(B, F, N)`, and then 1, to the rows of `totals` `(B, parts, K, F + 1)`.

        Each part takes an equal stretch of the points. Labels outside 0 to K − 1 are left out.
        """

    def nearest_neighbors(
        self, labels: Tensor, samples: Tensor, beside: Tensor, centers: Tensor, features: Tensor,
        chosen: Tensor, distances: Tensor, /,
    ) -> None:  # fmt: skip
        """For each of n pixels, that label `beside` `(neighbours, n)` it whose centre is nearest.

        `labels` is flat. Where no neighbour has one, `chosen` is −1 and the distance infinite.
        """


def _cpu() -> RegionKernels:
    from gpuseg_kernels.regions import cpu

    return cpu


REGIONS = Operator("regions", cpu=_cpu)
