"""How far a field breaks the rules, and a nearby field that breaks none."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.errors import InputError
from gpuseg.core.loop import freezing, iterate
from gpuseg.core.tensors import per_sample_view
from gpuseg.methods.dncut import defaults
from gpuseg.methods.dncut.rules import Rule
from gpuseg.ops.prox import energy


class _State(NamedTuple):
    """A field, its last move, and for how many steps the moves have gone downhill."""

    field: Tensor
    move: Tensor
    streak: Tensor
    error: Tensor


def violations(field: Tensor, rules: Sequence[Rule]) -> Tensor:
    """The largest change to one value that each rule asks for, `(B, rules)`."""
    columns = [rule.violation(field.detach())[:, None] for rule in rules]
    return torch.cat([field.new_zeros(len(field), 0), *columns], 1)


def restore(field: Tensor, rules: Sequence[Rule], free: Tensor, *, checked: bool) -> Tensor:
    """A nearby field that obeys all rules, by accelerated descent on the distances from them.

    Only the `free` nodes move. If `checked`, rules that cannot all hold are an error. If not, a
    fixed number of steps is taken and nothing is read back.
    """
    size = field.abs().flatten(1).amax(1).clamp(min=1)
    start = _State(field, torch.zeros_like(field), torch.zeros_like(size), size)
    advance = freezing(lambda state: _step(state, rules, free, size))
    if not checked:
        return iterate(advance, start, tol=0, max_iter=defaults.FIXED_STEPS).state.field
    tol = defaults.FEASIBILITY_SLACK / defaults.FEASIBILITY_MARGIN
    nearest = iterate(advance, start, tol=tol, max_iter=defaults.MAX_STEPS).state.field
    _check(nearest, rules, size)
    return nearest


def _step(state: _State, rules: Sequence[Rule], free: Tensor, size: Tensor) -> _State:
    """One step of Nesterov's method, whose momentum restarts after a move uphill."""
    momentum = state.streak / (state.streak + defaults.FEASIBILITY_MOMENTUM_DELAY)
    extrapolated = state.field + per_sample_view(momentum, state.field) * state.move
    gradients = torch.cat([rule.gradient(extrapolated) for rule in rules], 1)
    move = extrapolated - gradients.mean(1, keepdim=True) * free - state.field

    total = gradients.sum(1, keepdim=True)
    is_downhill = (total * move).flatten(1).sum(1) <= 0
    # Gradients that cancel, or that act on fixed nodes alone, mean that the sets do not meet.
    has_stalled = energy(total * free) < defaults.STALL_SHARE * energy(gradients)
    distance = gradients.abs().flatten(1).amax(1) / size
    return _State(
        field=state.field + move,
        move=move,
        streak=(state.streak + 1) * is_downhill,
        error=distance * ~has_stalled,
    )


def _check(field: Tensor, rules: Sequence[Rule], size: Tensor) -> None:
    worst = (violations(field, rules) / size[:, None]).amax(0)
    if worst.max() < defaults.FEASIBILITY_MARGIN * defaults.FEASIBILITY_SLACK:
        return
    broken = (worst >= defaults.FEASIBILITY_SLACK).nonzero().flatten().tolist()
    raise InputError(
        "the constraints are infeasible, with each other or with the scribbles: the "
        f"nearest field breaks those at {broken} by up to {float(worst.max()):.2g}"
    )
