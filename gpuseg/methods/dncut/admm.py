"""ADMM for a quadratic program on a graph under any rules, with a penalty for each rule."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.loop import freezing, iterate
from gpuseg.core.tensors import per_sample_view
from gpuseg.graph import system
from gpuseg.graph.base import Graph
from gpuseg.methods.dncut import defaults
from gpuseg.methods.dncut.rules import Rule


class Quadratic(NamedTuple):
    """yᵀ(L + diag(leak))y − 2 rightᵀy, as a function of the `free` nodes."""

    graph: Graph
    leak: Tensor
    right: Tensor
    free: Tensor


class State(NamedTuple):
    """The rules' splits and duals lie end to end. `penalty` is `(B, rules)`."""

    field: Tensor
    split: Tensor
    dual: Tensor
    penalty: Tensor
    error: Tensor


def first_state(field: Tensor, rules: Sequence[Rule], leak: Tensor) -> State:
    """At a feasible `field`, with penalties in scale with the objective's `leak`."""
    split = _apply_all(rules, field)
    mean_leak = leak.flatten(1).mean(1, keepdim=True).clamp(min=1e-6)
    penalty = mean_leak.expand(-1, len(rules)) * defaults.FIRST_PENALTY
    return State(field, split, torch.zeros_like(split), penalty, error=mean_leak[:, 0])


def minimize(objective: Quadratic, rules: Sequence[Rule], start: State, tol: float) -> State:
    """Iterate until the relative residuals are under `tol`, or a fixed number of times if it is 0."""
    stack = _Stack(rules, start.field, objective.free)
    steps = defaults.MAX_STEPS if tol else defaults.FIXED_STEPS
    solve_tol = defaults.ADMM_SOLVE_TOL if tol else 0
    advance = freezing(lambda state: _round(state, objective, stack, solve_tol))
    return iterate(advance, start, tol=tol, max_iter=steps // defaults.STEPS_PER_PENALTY).state


def _apply_all(rules: Sequence[Rule], field: Tensor) -> Tensor:
    return torch.cat([rule.apply(field).flatten(1) for rule in rules], 1)


class _Stack:
    """Several rules as one, whose values lie end to end."""

    def __init__(self, rules: Sequence[Rule], like: Tensor, free: Tensor) -> None:
        self.rules = rules
        self._free = free
        self._shapes = [rule.apply(like).shape for rule in rules]
        self._sizes = [shape[1:].numel() for shape in self._shapes]

    def apply(self, field: Tensor) -> Tensor:
        return _apply_all(self.rules, field)

    def project(self, stacked: Tensor) -> Tensor:
        return torch.cat([rule.project(part).flatten(1) for rule, part in self._parts(stacked)], 1)

    def adjoints(self, stacked: Tensor) -> Tensor:
        """Each rule's part, taken back to the free nodes: one channel a rule."""
        channels = [rule.adjoint(part) for rule, part in self._parts(stacked)]
        return torch.cat(channels, 1) * self._free

    def adjoint(self, stacked: Tensor) -> Tensor:
        return self.adjoints(stacked).sum(1, keepdim=True)

    def repeated(self, per_rule: Tensor) -> Tensor:
        """A number for each rule, repeated for each of that rule's values."""
        columns = zip(per_rule.split(1, 1), self._sizes, strict=True)
        return torch.cat([column.expand(-1, size) for column, size in columns], 1)

    def _parts(self, stacked: Tensor) -> list[tuple[Rule, Tensor]]:
        parts = zip(self.rules, stacked.split(self._sizes, 1), self._shapes, strict=True)
        return [(rule, part.reshape(shape)) for rule, part, shape in parts]


def _round(state: State, objective: Quadratic, stack: _Stack, solve_tol: float) -> State:
    """Several steps with one preconditioner, and then new penalties."""
    graph, leak, right, free = objective
    field, split, dual = state.field, state.split, state.dual
    rho = stack.repeated(state.penalty)
    precondition = system.preconditioner(graph, _diagonal(objective, stack.rules, state.penalty))

    def augmented(signal: Tensor) -> Tensor:
        return graph.laplacian(signal, leak) + stack.adjoint(rho * stack.apply(signal))

    for _ in range(defaults.STEPS_PER_PENALTY):
        from_rules = stack.adjoint(rho * (split - stack.apply(field)) - dual)
        residual = right * free - graph.laplacian(field * free, leak) + from_rules
        change = system.solve(augmented, residual, precondition, tol=solve_tol)
        field = field + change
        mapped = stack.apply(field)
        last_split = split
        split = stack.project(mapped + dual / rho)
        dual = dual + rho * (mapped - split)

    field_size = field.flatten(1).norm(dim=1, keepdim=True).clamp(min=1e-12)
    dual_size = torch.maximum(_norms(stack.adjoints(dual)), _norms(right * free)).clamp(min=1e-30)
    primal_residual = _norms(stack.adjoints(mapped - split)) / field_size
    dual_residual = state.penalty * _norms(stack.adjoints(split - last_split)) / dual_size
    penalty = _balanced(state.penalty, primal_residual, dual_residual)
    error = torch.cat([primal_residual, dual_residual, _norms(change) / field_size], 1).amax(1)
    return State(field, split, dual, penalty, error)


def _diagonal(objective: Quadratic, rules: Sequence[Rule], penalty: Tensor) -> Tensor:
    """What the augmented system adds to the Laplacian's diagonal, as far as it is positive."""
    diagonal = objective.leak.clamp(min=0)
    for rule, rho in zip(rules, penalty.unbind(1), strict=True):
        diagonal = diagonal + per_sample_view(rho, diagonal) * rule.diagonal * objective.free
    return diagonal


def _balanced(penalty: Tensor, primal_residual: Tensor, dual_residual: Tensor) -> Tensor:
    """Residual balancing: a penalty rises while its primal residual is the larger of the two."""
    floor = defaults.RESIDUAL_FLOOR
    imbalance = (primal_residual + floor) / (dual_residual + floor)
    factor = imbalance.sqrt().clamp(*defaults.PENALTY_FACTOR_RANGE)
    is_worthwhile = (factor - 1).abs() > defaults.PENALTY_DEAD_ZONE
    return (penalty * factor.where(is_worthwhile, 1)).clamp(*defaults.PENALTY_RANGE)


def _norms(signal: Tensor) -> Tensor:
    """That of each channel, `(B, C)`."""
    return signal.flatten(2).norm(dim=2)
