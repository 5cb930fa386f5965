"""The gradients of an AITV step with Gaussian noise. `aitv` gives the layout.

A name that starts with `to_` is the loss's gradient with respect to that quantity.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class AitvBackwardKernels(Protocol):
    """What both back ends provide."""

    def shrink(
        self, split: Tensor, dual: Tensor, to_split: Tensor, to_dual: Tensor, penalty: Tensor,
        alpha: Tensor, to_point: Tensor, sums: Tensor, /,
    ) -> None:  # fmt: skip
        """Back from a step's new `split` and `dual` to the point ∇u + z/δ that was shrunk.

        `sums` `(5, rows)` gets each row's part of the gradients to δ and α, in its first two lines.
        """

    def right_side(
        self, to_right: Tensor, image: Tensor, data: Tensor, split: Tensor, dual: Tensor,
        penalty: Tensor, fidelity: Tensor, scales: Tensor, periodic: bool, to_data: Tensor,
        to_split: Tensor, to_dual: Tensor, sums: Tensor, /,
    ) -> None:  # fmt: skip
        """Back from the solve's right side, whose rows may be longer, to the old `split` and `dual`.

        `to_dual` comes in as the gradient to the point. The last three lines of `sums` get the parts of
        the gradients to δ, to λ and to the solve's stiffness.
        """


def _cpu() -> AitvBackwardKernels:
    from gpuseg_kernels.aitv_backward import cpu

    return cpu


def _cuda() -> AitvBackwardKernels:
    from gpuseg_kernels.aitv_backward import cuda

    return cuda


AITV_BACKWARD = Operator("aitv_backward", cpu=_cpu, cuda=_cuda)
