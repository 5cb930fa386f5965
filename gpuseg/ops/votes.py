"""Sums over sparse, far-reaching neighbours, weighted by likeness in colour.

A pair's weight is (1 + d² / 8)⁻⁴ for the distance d between their features: near a Gaussian of σ = 1,
and with no exponential. Offsets come in opposite pairs, so the sum is its own adjoint.
"""

import functools
import math
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import backend
from gpuseg.core.random import Draws
from gpuseg.ops.grid import as_volume

# Steps along depth, rows and columns.
Offsets: TypeAlias = tuple[tuple[int, int, int], ...]

_GOLDEN = (math.sqrt(5) - 1) / 2


def spiral(count: int, radii: tuple[float, ...]) -> Offsets:
    """About `count` offsets within an ellipse or ellipsoid, denser near its middle."""
    found = []
    for index in range(count // 2):
        length, angle = ((index + 0.5) / (count // 2)) ** 0.9, math.pi * (index * _GOLDEN % 1)
        rise = (2 * ((index + 0.5) * (math.sqrt(2) - 1) % 1) - 1) * (len(radii) == 3)
        flat = math.sqrt(1 - rise**2)
        units = rise, flat * math.sin(angle), flat * math.cos(angle)
        z, y, x = (
            round(length * unit * radius)
            for unit, radius in zip(units, (0, *radii)[-3:], strict=True)
        )
        found += [(z, y, x), (-z, -y, -x)]
    return tuple(step for step in found if any(step))


def plain_votes(values: Tensor, features: Tensor, offsets: Offsets) -> Tensor:
    """The definition, for `(B, K, *space)` and `(B, F, *space)`. Nothing comes from outside the picture."""
    shape, (values, features) = (
        values.shape,
        (x if x.ndim == 5 else x[:, :, None] for x in (values, features)),
    )
    margins = [max((abs(step[axis]) for step in offsets), default=0) for axis in range(3)]
    padding = [margin for margin in reversed(margins) for _ in range(2)]
    wide, others, total = (
        functional.pad(values, padding),
        functional.pad(features, padding),
        0 * values,
    )
    for step in offsets:
        at: Any = (
            ...,
            *(
                slice(m + s, m + s + n)
                for m, s, n in zip(margins, step, values.shape[2:], strict=True)
            ),
        )
        weight = (1 + (features - others[at]).square().sum(1, keepdim=True) / 8) ** -4
        total = total.addcmul(weight, wide[at])
    return total.view(shape)


def votes(values: Tensor, features: Tensor, offsets: Offsets) -> Tensor:
    """`plain_votes`, fused both ways where a back end can. It keeps only its inputs."""
    if torch.compiler.is_compiling() or not offsets:
        return plain_votes(values, features, offsets)
    kernels = backend.kernels("votes", values.detach(), features.detach())
    if kernels is None:
        return plain_votes(values, features, offsets)
    return _Votes.apply(values.contiguous(), features.contiguous(), offsets, kernels)


@functools.lru_cache(32)
def table(offsets: Offsets, device: torch.device) -> Tensor:
    """Kept, since a CUDA graph cannot hold a copy from the host."""
    with torch.inference_mode(False):
        return torch.tensor(offsets, device=device).view(-1, 3)


class _Votes(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, values: Tensor, features: Tensor, offsets: Offsets, kernels: Any
    ) -> Tensor:
        ctx.save_for_backward(values, features)
        ctx.offsets, ctx.kernels, total = offsets, kernels, torch.empty_like(values)
        kernels.poll(
            *map(as_volume, (values, features)), table(offsets, values.device), as_volume(total)
        )
        return total

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (values, features), gradient = ctx.saved_tensors, gradient.contiguous()
        if torch.is_grad_enabled():  # For a second derivative.
            inputs = [
                x if x.requires_grad else x.detach().requires_grad_() for x in (values, features)
            ]
            # Through views, or a `values` that depends on `features` would be counted twice.
            inputs = [x.view_as(x) for x in inputs]
            total = plain_votes(inputs[0], inputs[1], ctx.offsets)
            return *torch.autograd.grad(total, inputs, gradient, create_graph=True), None, None
        steps, back, slope = (
            table(ctx.offsets, values.device),
            torch.empty_like(values),
            torch.empty_like(features),
        )
        ctx.kernels.poll_back(
            *map(as_volume, (gradient, values, features)), steps, *map(as_volume, (back, slope))
        )
        return back, slope, None, None


@backend.probe("votes")
def _probe(draws: Draws) -> list[Tensor]:
    inputs = [draws.normal(2, count, 2, 5, 7).requires_grad_() for count in (2, 3)]
    with torch.enable_grad():
        total = votes(inputs[0], inputs[1], spiral(6, (2, 4, 4)))
        return [total.detach(), *torch.autograd.grad(total, inputs, draws.normal(2, 2, 2, 5, 7))]
