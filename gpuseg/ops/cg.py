"""Preconditioned conjugate gradients, for every channel of every sample at once."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from gpuseg.core.loop import Outcome, freezing, iterate
from gpuseg.core.random import Generator
from gpuseg.runtime import backend
from gpuseg_kernels.cg import CG, CgKernels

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


def _worst(left: Tensor, size: Tensor) -> Tensor:
    return (left.flatten(1) / size.flatten(1)).amax(1).sqrt()


def conjugate_gradients(
    apply: Operator,
    right: Tensor,
    *,
    precondition: Operator,
    start: Tensor | None = None,
    tol: float,
    max_iter: int,
) -> Outcome[Search]:
    """Solve `apply(x) = right` for a symmetric, positive `apply` on `(B, C, *space)`.

    Gradients pass through the steps only if the first residual has one.
    """
    residual = right if start is None else right - apply(start)
    size = dot(right, right).detach().clamp(min=torch.finfo(right.dtype).tiny) if tol else None
    if kernels := backend.kernels(CG, residual):
        fused = _FusedStep(apply, precondition, size, kernels)
        return iterate(fused, fused.start(start, residual), tol=tol, max_iter=max_iter)

    def step(state: Search) -> Search:
        smoothed = precondition(state.residual)
        energy = dot(state.residual, smoothed)
        direction = torch.addcmul(smoothed, _ratio(energy, state.energy), state.direction)
        product = apply(direction)
        length = _ratio(energy, dot(direction, product))
        residual = torch.addcmul(state.residual, -length, product)
        error = state.error
        if size is not None:
            error = _worst(dot(residual, residual).detach(), size)
        return Search(
            torch.addcmul(state.solution, length, direction), residual, direction, energy, error
        )

    zero = torch.zeros_like(right)
    energy = right.new_zeros(*right.shape[:2], *[1] * (right.ndim - 2))
    first = Search(
        zero if start is None else start, residual, zero, energy, right.new_ones(len(right))
    )
    return iterate(freezing(step), first, tol=tol, max_iter=max_iter)


class _FusedStep:
    """The same step in place. Its `energy` is in parts, as the kernels leave it."""

    def __init__(
        self, apply: Operator, precondition: Operator, size: Tensor | None, kernels: CgKernels
    ) -> None:
        self._apply = apply
        self._precondition = precondition
        self._size = size
        self._kernels = kernels

    def start(self, guess: Tensor | None, residual: Tensor) -> Search:
        shape = residual.shape
        if guess is None:
            solution = residual.new_zeros(shape)
        else:
            solution = residual.new_empty(shape).copy_(guess)
        sums = residual.new_zeros(4, *shape[:2], self._kernels.parts(shape[2:].numel()))
        energy, self._spare, self._curvature, self._left = sums
        self._everyone = residual.new_ones(shape[0], dtype=torch.bool)
        own = residual.new_empty(shape).copy_(residual)
        return Search(solution, own, residual.new_zeros(shape), energy, residual.new_ones(shape[0]))

    def __call__(self, state: Search, running: Tensor | None) -> Search:
        kernels = self._kernels
        # The new energy is written over the one before last.
        energy, self._spare = self._spare, state.energy
        solution, residual, direction = (signal.flatten(2) for signal in state[:3])
        smoothed = self._precondition(state.residual).flatten(2).contiguous()
        kernels.dot(residual, smoothed, energy)
        kernels.turn(smoothed, energy, state.energy, direction)
        product = self._apply(state.direction).flatten(2).contiguous()
        kernels.dot(direction, product, self._curvature)
        kernels.move(
            direction, product, energy, self._curvature,
            self._everyone if running is None else running, solution, residual, self._left,
        )  # fmt: skip
        error = state.error if self._size is None else _worst(self._left.sum(2), self._size)
        return state._replace(energy=energy, error=error)


@backend.probe(CG)
def _probe(generator: Generator) -> list[Tensor]:
    right, diagonal = generator.normal(2, 1, 530), 1 + generator.uniform(2, 1, 530)
    found = conjugate_gradients(diagonal.mul, right, precondition=torch.clone, tol=1e-9, max_iter=2)
    return [*found.state[:3], found.state.error]
