"""Colour-weighted sums over offsets, for `(B, K, D, H, W)`: densely both ways, and at listed pixels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from gpuseg_kernels.interface import Operator

if TYPE_CHECKING:
    from torch import Tensor


class MeanFieldKernels(Protocol):
    """For every pixel, with gradients."""

    def messages(self, values: Tensor, features: Tensor, offsets: Tensor, out: Tensor, /) -> None:
        """The sum of `values` over the offsets, weighted by likeness in `features`."""

    def messages_backward(
        self, gradient: Tensor, values: Tensor, features: Tensor, offsets: Tensor, back: Tensor,
        slope: Tensor, /,
    ) -> None:  # fmt: skip
        """The gradients of `messages` for the values, and for the features."""


class RunKernels(Protocol):
    """For listed runs of pixels along the rows of one picture."""

    def class_mass(
        self, values: Tensor, offsets: Tensor, own_weight: float, runs: Tensor, out: Tensor, /
    ) -> None:
        """For one padded, flat picture: the plain sum over the offsets, into `(K, runs, length)`.

        The pixel itself is added `own_weight` times.
        """

    def score_runs(
        self, values: Tensor, features: Tensor, offsets: Tensor, own_weight: float, stride: int,
        runs: Tensor, unary: Tensor, class_weights: Tensor, strength: float, nearness: float,
        damping: float, out: Tensor, /,
    ) -> None:  # fmt: skip
        """The next logits of those runs."""

    def put_runs(self, beliefs: Tensor, present: Tensor, runs: Tensor, values: Tensor, /) -> None:
        """Write the `beliefs` of those runs into the padded picture `values`."""

    def blur(
        self, beliefs: Tensor, unary: Tensor, floor: float, doubt: float, rows: Tensor, down: Tensor,
        columns: Tensor, across: Tensor, work: Tensor, out: Tensor, /,
    ) -> None:  # fmt: skip
        """Blur `beliefs` by the taps `down` and `across`, drop what is ruled out, and sum to 1 again.

        A pixel with less than `doubt` outside its best class moves only that share of the way.
        `rows` and `columns` are the places in `beliefs` of the picture and its mirrored margins.
        `work` has two rows of that width for each part of the picture.
        """


def _cpu() -> MeanFieldKernels:
    from gpuseg_kernels.mean_field import cpu

    return cpu


def _cuda() -> MeanFieldKernels:
    from gpuseg_kernels.mean_field import cuda

    return cuda


def _cpu_runs() -> RunKernels:
    from gpuseg_kernels.mean_field import cpu

    return cpu


MEAN_FIELD = Operator("mean_field", cpu=_cpu, cuda=_cuda)
MEAN_FIELD_RUNS = Operator("mean_field", cpu=_cpu_runs)
