"""Preconditioned conjugate gradients, for every channel of every sample at once."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from gpuseg.core.loop import Outcome, freezing, iterate

Operator: TypeAlias = Callable[[Tensor], Tensor]


class Search(NamedTuple):
    """The state of CG. `error` is the largest relative residual of a sample's channels."""

    solution: Tensor
    residual: Tensor
    direction: Tensor
    energy: Tensor
    error: Tensor


def dot(first: Tensor, second: Tensor) -> Tensor:
    """The inner product of each channel, shaped to broadcast."""
    return (first * second).sum(tuple(range(2, first.ndim)), keepdim=True)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """0 where a channel is solved already, or meets no positive curvature."""
    sound = bottom > torch.finfo(bottom.dtype).tiny ** 0.5
    return torch.where(sound, top / torch.where(sound, bottom, 1), 0)


def conjugate_gradients(
    apply: Operator,
    right: Tensor,
    *,
    precondition: Operator,
    start: Tensor | None = None,
    tol: float,
    max_iter: int,
) -> Outcome[Search]:
    """Solve `apply(x) = right` for a symmetric, positive `apply` on `(B, C, *space)`."""
    size = dot(right, right).detach().clamp(min=torch.finfo(right.dtype).tiny)

    def step(state: Search) -> Search:
        smoothed = precondition(state.residual)
        energy = dot(state.residual, smoothed)
        direction = torch.addcmul(smoothed, _ratio(energy, state.energy), state.direction)
        product = apply(direction)
        length = _ratio(energy, dot(direction, product))
        residual = torch.addcmul(state.residual, -length, product)
        error = state.error
        if tol > 0:
            error = (dot(residual, residual).detach() / size).flatten(1).amax(1).sqrt()
        return Search(
            torch.addcmul(state.solution, length, direction), residual, direction, energy, error
        )

    zero = torch.zeros_like(right)
    solution, residual = (zero, right) if start is None else (start, right - apply(start))
    first = Search(solution, residual, zero, torch.zeros_like(size), right.new_ones(len(right)))
    return iterate(freezing(step), first, tol=tol, max_iter=max_iter)
