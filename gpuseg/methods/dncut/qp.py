"""Convex quadratic programs on a graph: min yᵀ(L + diag(leak))y − 2 rightᵀy under rules."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.loop import freezing, iterate
from gpuseg.core.tensors import per_sample_view
from gpuseg.graph import system
from gpuseg.graph.base import Graph
from gpuseg.methods.dncut.constraints import Rule
from gpuseg.ops.cg import Operator
from gpuseg.ops.prox import energy

# How far a result may break a rule, as a share of the field's size.
SLACK = 1e-5
_MOST_STEPS, _BLIND_STEPS = 2000, 20
_BALANCE_EVERY = 5


class Splits(NamedTuple):
    """ADMM's state. The rules' splits and duals lie end to end, and each rule has a penalty."""

    field: Tensor
    split: Tensor
    dual: Tensor
    penalty: Tensor
    error: Tensor


class Program:
    """The parts that do not change between programs: the graph, the fixed nodes and the rules.

    Args:
        graph: The whole graph.
        seeds: The value of each fixed node, and 0 at the others, `(B, 1, *shape)`.
        rules: The constraints.
        tol: The accuracy of the solutions. 0 takes fixed numbers of steps.
    """

    def __init__(self, graph: Graph, seeds: Tensor, rules: Sequence[Rule], tol: float) -> None:
        self.seeds, self.free, self.rules = seeds, seeds == 0, rules
        self._tol = tol if checks.readable(seeds) else 0
        free = self.free.to(seeds)
        first, second = graph.ends(self.free)
        self._graph = graph.reweighted(graph.weights * (first & second)[:, 0])
        # An edge to a fixed node becomes a leak, and a pull towards that node's value.
        self._leak, self._right = (free * -graph.laplacian(torch.cat([1 - free, seeds], 1))).split(
            1, 1
        )
        self._last: Splits | None = None
        self._both: Tensor | None = None
        self._cycle: Operator | None = None

    def expect(self, leak: float) -> None:
        """Make one preconditioner for all later solves, whose leaks are near this."""
        self._cycle = system.preconditioner(self._graph, self._leak + leak * self.free)

    def unconstrained(self, leak: Tensor, right: Tensor, start: Tensor | None = None) -> Tensor:
        """The minimum if there were no rules."""
        start = None if start is None else start * self.free
        return self.inverse(leak, right + self._right, start) + self.seeds

    def inverse(self, leak: Tensor, right: Tensor, start: Tensor | None = None) -> Tensor:
        """The solution with the fixed nodes at 0."""
        return self.solve(
            self._graph, self._leak.addcmul(leak, self.free), right * self.free, start
        )

    def solve(self, graph: Graph, leak: Tensor, right: Tensor, start: Tensor | None) -> Tensor:
        """(L + leak)⁻¹ right."""
        return system.ScreenedPoisson(graph, leak, self._cycle).solve(
            right, start=start, tol=self._tol
        )

    def minimum(self, leak: Tensor, right: Tensor, start: Tensor | None = None) -> Tensor:
        """The minimum under the rules. It starts from where the last call ended."""
        if not self.rules:
            return self.unconstrained(leak, right, start)
        with torch.no_grad():
            if len(self.rules) == 1 and self.rules[0].is_one_row:
                return self.feasible(self._on_one_row(self.rules[0], leak, right))
            if self._last is None:
                field = self.feasible(self.unconstrained(leak, right, start))
                split = self._stacked(field)
                usual = (leak.abs() + self._leak).flatten(1).mean(1, keepdim=True).clamp(min=1e-6)
                penalty = usual.expand(-1, len(self.rules)) * 10
                self._last = Splits(field, split, torch.zeros_like(split), penalty, usual[:, 0])
            self._last = self._admm(self._last, self._leak + leak * self.free, right + self._right)
            return self.feasible(self._last.field)

    def _on_one_row(self, rule: Rule, leak: Tensor, right: Tensor) -> Tensor:
        """The free minimum, moved along A⁻¹a until the row a is within its bounds."""
        row = rule.adjoint(self.seeds.new_ones(len(self.seeds), 1))
        self._both = self.inverse(leak, torch.cat([right + self._right, row], 1), self._both)
        field, along = self._both[:, :1] + self.seeds, self._both[:, 1:]
        seen, reach = rule.apply(field), rule.apply(along)
        move = (rule.project(seen) - seen) / reach.where(reach > 0, torch.inf)
        return field.addcmul(per_sample_view(move, field), along)

    def _stacked(self, field: Tensor) -> Tensor:
        return torch.cat([rule.apply(field).flatten(1) for rule in self.rules], 1)

    def _admm(self, start: Splits, leak: Tensor, right: Tensor) -> Splits:
        rules, free, tol = self.rules, self.free, self._tol
        shapes = [rule.apply(start.field).shape for rule in rules]
        sizes = [shape[1:].numel() for shape in shapes]

        def adjoints(stacked: Tensor) -> Tensor:
            """Each rule's part, taken back to the nodes: one channel a rule."""
            parts = zip(rules, stacked.split(sizes, 1), shapes, strict=True)
            return (
                torch.cat([rule.adjoint(part.reshape(shape)) for rule, part, shape in parts], 1)
                * free
            )

        def project(stacked: Tensor) -> Tensor:
            parts = zip(rules, stacked.split(sizes, 1), shapes, strict=True)
            return torch.cat(
                [rule.project(part.reshape(shape)).flatten(1) for rule, part, shape in parts], 1
            )

        def steps(state: Splits) -> Splits:
            """Several steps with one preconditioner, then residual balancing for each rule."""
            field, split, dual, penalty, _ = state
            rho = torch.cat(
                [
                    column.expand(-1, size)
                    for column, size in zip(penalty.split(1, 1), sizes, strict=True)
                ],
                1,
            )
            diagonal = leak.clamp(min=0)
            for rule, column in zip(rules, penalty.unbind(1), strict=True):
                diagonal = diagonal + per_sample_view(column, leak) * rule.diagonal * free
            cycle = system.preconditioner(self._graph, diagonal)

            def apply(y: Tensor) -> Tensor:
                return self._graph.laplacian(y, leak) + adjoints(rho * self._stacked(y)).sum(
                    1, keepdim=True
                )

            for _ in range(_BALANCE_EVERY):
                pulls = adjoints(rho * (split - self._stacked(field)) - dual).sum(1, keepdim=True)
                residual = right * free - self._graph.laplacian(field * free, leak) + pulls
                change = system.solve(apply, residual, cycle, tol=0.03 if tol else 0)
                field, before = field + change, split
                seen = self._stacked(field)
                split = project(seen + dual / rho)
                dual = dual + rho * (seen - split)

            size = field.flatten(1).norm(dim=1, keepdim=True).clamp(min=1e-12)
            primal = adjoints(seen - split).flatten(2).norm(dim=2) / size
            force = torch.maximum(
                adjoints(dual).flatten(2).norm(dim=2), (right * free).flatten(2).norm(dim=2)
            )
            moved = (
                penalty * adjoints(split - before).flatten(2).norm(dim=2) / force.clamp(min=1e-30)
            )
            factor = ((primal + 1e-7) / (moved + 1e-7)).sqrt().clamp(0.2, 5)
            penalty = (penalty * factor.where((factor - 1).abs() > 0.5, 1)).clamp(1e-9, 1e3)
            error = torch.cat([primal, moved, change.flatten(2).norm(dim=2) / size], 1).amax(1)
            return Splits(field, split, dual, penalty, error)

        most = (_MOST_STEPS if tol else _BLIND_STEPS) // _BALANCE_EVERY
        return iterate(freezing(steps), start, tol=tol, max_iter=most).state

    def violations(self, field: Tensor) -> Tensor:
        """The largest change to one value that each rule asks for, `(B, rules)`."""
        found = [rule.violation(field.detach())[:, None] for rule in self.rules]
        return torch.cat([field.new_zeros(len(field), 0), *found], 1)

    def feasible(self, field: Tensor) -> Tensor:
        """A nearby field that obeys all rules, by accelerated descent on the distances from them."""
        size = field.abs().flatten(1).amax(1).clamp(min=1)

        def step(state: _Descent) -> _Descent:
            ahead = (
                state.field + per_sample_view(state.streak / (state.streak + 3), field) * state.move
            )
            pulls = torch.cat([rule.pull(ahead) for rule in self.rules], 1)
            move = ahead - pulls.mean(1, keepdim=True) * self.free - state.field
            gap = pulls.abs().flatten(1).amax(1) / size
            # Pulls that cancel, or that act on fixed nodes alone, mean that the sets do not meet.
            stuck = energy(pulls.sum(1, keepdim=True) * self.free) < 1e-7 * energy(pulls)
            downhill = (pulls.sum(1, keepdim=True) * move).flatten(1).sum(1) <= 0
            return _Descent(state.field + move, move, (state.streak + 1) * downhill, gap * ~stuck)

        start = _Descent(field, torch.zeros_like(field), torch.zeros_like(size), size)
        tol, most = (SLACK / 10, _MOST_STEPS) if self._tol else (0, _BLIND_STEPS)
        field = iterate(freezing(step), start, tol=tol, max_iter=most).state.field
        if self._tol:
            broken = (self.violations(field) / size[:, None]).amax(0)
            if not broken.max() < 10 * SLACK:
                raise InputError(
                    "the constraints are infeasible, with each other or with the scribbles: the "
                    f"nearest field breaks those at {(broken >= SLACK).nonzero().flatten().tolist()} "
                    f"by up to {float(broken.max()):.2g}"
                )
        return field


class _Descent(NamedTuple):
    field: Tensor
    move: Tensor
    streak: Tensor
    error: Tensor
