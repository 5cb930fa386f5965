"""The pointwise parts of a SegSALSA step.

Fields are `(B, K, D, H, W)` and edges `(B, axes, K, D, H, W)`. Each proximal map is a formula in
a few numbers a pixel, which `maps` `(B, D, H, 3, W)` holds between steps:

    fit:   ν + maps[0] + maps[1] · p
    edges: ν · maps[2]
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class SegsalsaKernels(Protocol):
    """What both back ends provide."""

    def parts(self, shape: Sequence[int], /) -> int:
        """How many partial sums a batch `(B, D, H, W)` leaves: one a row."""

    def measure(
        self, probabilities: Tensor, spread: Tensor, weight: Tensor, fit: Tensor, edges: Tensor,
        penalty: Tensor, stiffness: float, maps: Tensor, /,
    ) -> None:  # fmt: skip
        """Fill `maps`. `spread` is ‖p − 1/K‖² and `weight` that of TV, both `(B, 1, D, H, W)`."""

    def right_side(
        self, probabilities: Tensor, fixed: Tensor, fit: Tensor, positive: Tensor, edges: Tensor,
        maps: Tensor, rescale: Tensor, scales: Tensor, out: Tensor, /,
    ) -> None:  # fmt: skip
        """out = Gᵀ(u + d). `scales` include the stiffness. Further columns of `out` become 0."""

    def advance(
        self, solved: Tensor, probabilities: Tensor, fixed: Tensor, field: Tensor, fit: Tensor,
        positive: Tensor, edges: Tensor, maps: Tensor, rescale: Tensor, scales: Tensor,
        relaxation: float, periodic: bool, running: Tensor, sums: Tensor, /,
    ) -> None:  # fmt: skip
        """Move each ν by its difference from `solved`, whose rows may be longer, and copy that to `field`.

        `sums` gets ‖Gz − u‖² and ‖Δz‖² of each row.
        """

    def conclude(
        self, sums: Tensor, penalty: Tensor, rescale: Tensor, steps: Tensor, pixels: float,
        imbalance: float, every: int, until: int, out: Tensor, /,
    ) -> None:  # fmt: skip
        """`out` `(4, B)` gets the next penalty, rescale and count of steps, and the error."""


def _cpu() -> SegsalsaKernels:
    from gpuseg_kernels.segsalsa import cpu

    return cpu


def _cuda() -> SegsalsaKernels:
    from gpuseg_kernels.segsalsa import cuda

    return cuda


SEGSALSA = Operator("segsalsa", cpu=_cpu, cuda=_cuda)
