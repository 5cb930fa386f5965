"""Preconditioned conjugate gradients, for every channel of every sample at once."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.loop import Outcome, freezing, iterate, steps_between_reads
from gpuseg.core.random import Generator
from gpuseg.runtime import backend
from gpuseg_kernels.cg import CG, CgKernels

Operator: TypeAlias = Callable[[Tensor], Tensor]

# The kernels add up their parts in another order than PyTorch, so its stop test allows this much more.
_ROUNDING = 1 + 1e-5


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
    precondition: Operator | None,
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
        search = _FusedSearch(apply, precondition, start, residual, kernels)
        return search.run(size, tol, max_iter)

    def step(state: Search) -> Search:
        smoothed = precondition(state.residual) if precondition else state.residual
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


class _FusedSearch:
    """The same steps in place. The kernels leave sums in parts, and stop each sample by themselves."""

    def __init__(
        self, apply: Operator, precondition: Operator | None, guess: Tensor | None, residual: Tensor,
        kernels: CgKernels,
    ) -> None:  # fmt: skip
        self._apply = apply
        self._precondition = precondition
        self._kernels = kernels
        shape = residual.shape
        self._solution, self._direction = residual.new_zeros(shape), residual.new_zeros(shape)
        if guess is not None:
            self._solution.copy_(guess)
        self._residual = residual.new_empty(shape).copy_(residual)
        self._steps = residual.new_zeros(shape[0], dtype=torch.int64)
        sums = residual.new_zeros(6, *shape[:2], kernels.parts(shape[2:].numel()))
        # Of the last step and the one before: the energy, and the residual's squared norm.
        self._energies, self._norms = list(sums[:2]), list(sums[2:4])
        self._curvature = sums[4]
        self._never = sums[5].view(-1)[: shape[:2].numel()].view(shape[:2])

    def run(self, size: Tensor | None, tol: float, max_iter: int) -> Outcome[Search]:
        """`size` is the right side's squared norm, or None to take exactly `max_iter` steps."""
        if self._precondition is None:
            residual = self._residual.flatten(2)
            self._kernels.dot(residual, residual, self._norms[0])
        bound = self._never if size is None else (tol**2 * size.flatten(1)).contiguous()
        can_read = size is not None and checks.readable(size)
        read_every = steps_between_reads(bound)
        for count in range(1, max_iter + 1):
            # As in the plain loop, every sample takes the first step.
            self._step(self._never if count == 1 else bound)
            if (
                can_read
                and count % read_every == 0
                and (self._norms[0].sum(2) < _ROUNDING * bound).all()
            ):
                break
        error = bound.new_ones(len(bound)) if size is None else _worst(self._norms[0].sum(2), size)
        state = Search(self._solution, self._residual, self._direction, self._energies[0], error)
        return Outcome(state, error < _ROUNDING * tol, self._steps)

    def _step(self, bound: Tensor) -> None:
        kernels = self._kernels
        residual, direction = self._residual.flatten(2), self._direction.flatten(2)
        if self._precondition is None:
            smoothed, energies = residual, self._norms
        else:
            self._energies.reverse()
            energies = self._energies
            smoothed = self._precondition(self._residual).flatten(2).contiguous()
            kernels.dot(residual, smoothed, energies[0])
        energy, last_energy = energies
        kernels.turn(smoothed, energy, last_energy, direction)
        product = self._apply(self._direction).flatten(2).contiguous()
        kernels.dot(direction, product, self._curvature)
        before, left = self._norms
        kernels.move(
            direction, product, energy, self._curvature, before, bound, self._solution.flatten(2),
            residual, left, self._steps,
        )  # fmt: skip
        self._norms = [left, before]


@backend.probe(CG)
def _probe(generator: Generator) -> list[Tensor]:
    right, diagonal = generator.normal(2, 1, 530), 1 + generator.uniform(2, 1, 530)
    found = conjugate_gradients(diagonal.mul, right, precondition=torch.clone, tol=1e-9, max_iter=2)
    return [*found.state[:3], found.state.error]
