"""The messages of a mean-field step: sums over sparse, far-reaching neighbours of like colour.

A pair's weight is (1 + d² / 8)⁻⁴ for the distance d between their features: near a Gaussian of σ = 1,
and with no exponential. Offsets come in opposite pairs, so the sum is its own adjoint.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core.random import Generator
from gpuseg.ops import defaults
from gpuseg.ops.grid import as_volume
from gpuseg.runtime import autograd, backend
from gpuseg.runtime.constants import constant
from gpuseg_kernels.mean_field import MEAN_FIELD, MeanFieldKernels

# Steps along depth, rows and columns.
Offsets: TypeAlias = tuple[tuple[int, int, int], ...]

_GOLDEN = (math.sqrt(5) - 1) / 2


def spiral(count: int, radii: tuple[float, ...]) -> Offsets:
    """About `count` offsets within an ellipse or ellipsoid, denser near its middle."""
    found = []
    for index in range(count // 2):
        length = ((index + 0.5) / (count // 2)) ** defaults.SPIRAL_POWER
        angle = math.pi * (index * _GOLDEN % 1)
        rise = 2 * ((index + 0.5) * (math.sqrt(2) - 1) % 1) - 1 if len(radii) == 3 else 0.0
        flat = math.sqrt(1 - rise**2)
        units = rise, flat * math.sin(angle), flat * math.cos(angle)
        z, y, x = (
            round(length * unit * radius)
            for unit, radius in zip(units, (0, *radii)[-3:], strict=True)
        )
        found += [(z, y, x), (-z, -y, -x)]
    return tuple(step for step in found if any(step))


def plain_messages(values: Tensor, features: Tensor, offsets: Offsets) -> Tensor:
    """The definition, for `(B, K, *space)` and `(B, F, *space)`. Nothing comes from outside the picture."""
    shape = values.shape
    if values.ndim == 4:
        values, features = values[:, :, None], features[:, :, None]
    margins = [max((abs(step[axis]) for step in offsets), default=0) for axis in range(3)]
    padding = [margin for margin in reversed(margins) for _ in range(2)]
    wide = functional.pad(values, padding)
    others = functional.pad(features, padding)
    total = 0 * values
    depth, height, width = values.shape[2:]
    for step in offsets:
        z, y, x = (margin + shift for margin, shift in zip(margins, step, strict=True))
        at = (..., slice(z, z + depth), slice(y, y + height), slice(x, x + width))
        weight = (1 + (features - others[at]).square().sum(1, keepdim=True) / 8) ** -4
        total = total.addcmul(weight, wide[at])
    return total.view(shape)


def messages(values: Tensor, features: Tensor, offsets: Offsets) -> Tensor:
    """`plain_messages`, fused both ways where a back end can. It keeps only its inputs."""
    if not offsets or not (kernels := autograd.kernels(MEAN_FIELD, values, features)):
        return plain_messages(values, features, offsets)
    return autograd.apply(_MessageRule(offsets, kernels), values, features)[0]


def table(offsets: Offsets, device: torch.device) -> Tensor:
    return constant(offsets, torch.int64, device).view(-1, 3)


class _MessageRule(NamedTuple):
    offsets: Offsets
    kernels: MeanFieldKernels

    def plain(self, *inputs: Tensor) -> list[Tensor]:
        return [plain_messages(inputs[0], inputs[1], self.offsets)]

    def forward(self, *inputs: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        total = torch.empty_like(inputs[0])
        steps = table(self.offsets, total.device)
        values, features = map(as_volume, inputs)
        self.kernels.messages(values, features, steps, as_volume(total))
        return [total], []

    def backward(self, saved: Sequence[Tensor], *gradients: Tensor) -> list[Tensor]:
        found, steps = [torch.empty_like(x) for x in saved], table(self.offsets, saved[0].device)
        values, features, to_values, to_features = map(as_volume, (*saved, *found))
        gradient = as_volume(gradients[0])
        self.kernels.messages_backward(gradient, values, features, steps, to_values, to_features)
        return found


@backend.probe(MEAN_FIELD)
def _probe(generator: Generator) -> list[Tensor]:
    inputs = [generator.normal(2, count, 2, 5, 7).requires_grad_() for count in (2, 3)]
    with torch.enable_grad():
        total = messages(inputs[0], inputs[1], spiral(6, (2, 4, 4)))
        return [
            total.detach(),
            *torch.autograd.grad(total, inputs, generator.normal(2, 2, 2, 5, 7)),
        ]
