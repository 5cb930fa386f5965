"""The gradients of a SegSALSA step with no fixed pixels. `segsalsa` gives the layout.

A name that starts with `to_` is the loss's gradient with respect to that quantity, and one with
`later_` is that for the step's result. With s the rescale, R the relaxation and h the gradient to
u + d, a split u gets (1 + s) h + (1 − R − s) later, and its point ν gets s (later − h) besides.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class SegsalsaBackwardKernels(Protocol):
    """What both back ends provide."""

    def advance(
        self, later_field: Tensor, later_fit: Tensor, later_positive: Tensor, later_edges: Tensor,
        scales: Tensor, relaxation: float, out: Tensor, /,
    ) -> None:  # fmt: skip
        """The whole gradient to the step's field. Further columns of `out` become 0."""

    def edges(
        self, to_right: Tensor, weight: Tensor, points: Tensor, later: Tensor, penalty: Tensor,
        rescale: Tensor, scales: Tensor, stiffness: float, relaxation: float, periodic: bool,
        to_weight: Tensor, to_points: Tensor, sums: Tensor, /,
    ) -> None:  # fmt: skip
        """Back to the edges' ν and TV's weight.

        `sums[0]` gets each row's part of the gradient to 1/penalty.
        """

    def splits(
        self, to_right: Tensor, probabilities: Tensor, spread: Tensor, fit: Tensor,
        positive: Tensor, later_fit: Tensor, later_positive: Tensor, penalty: Tensor,
        rescale: Tensor, relaxation: float, to_probabilities: Tensor, to_fit: Tensor,
        to_positive: Tensor, sums: Tensor, /,
    ) -> None:  # fmt: skip
        """Back to the other two ν and to p. `sums[1]` gets each row's part of the gradient to 1/penalty."""


def _cpu() -> SegsalsaBackwardKernels:
    from gpuseg_kernels.segsalsa_backward import cpu

    return cpu


def _cuda() -> SegsalsaBackwardKernels:
    from gpuseg_kernels.segsalsa_backward import cuda

    return cuda


SEGSALSA_BACKWARD = Operator("segsalsa_backward", cpu=_cpu, cuda=_cuda)
