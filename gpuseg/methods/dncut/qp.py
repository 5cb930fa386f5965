"""Convex quadratic programs on a graph: min yᵀ(L + diag(leak))y − 2 rightᵀy under rules."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.tensors import per_sample_view
from gpuseg.graph import system
from gpuseg.graph.base import Graph
from gpuseg.methods.dncut import admm, feasibility
from gpuseg.methods.dncut.rules import Rule
from gpuseg.ops.cg import Operator


def has_closed_form(rules: Sequence[Rule]) -> bool:
    """Whether a program under these rules meets them exactly, with no ADMM."""
    return not rules or (len(rules) == 1 and rules[0].is_one_row)


def subgraph(graph: Graph, nodes: Tensor) -> Graph:
    """With only the edges that have both ends in the mask `nodes`."""
    first, second = graph.ends(nodes)
    return graph.reweighted(graph.weights * (first & second)[:, 0])


class Program:
    """The parts that do not change between programs: the graph, the fixed nodes and the rules.

    Args:
        graph: The whole graph.
        seeds: The value of each fixed node, and 0 at the others, `(B, 1, *shape)`.
        rules: The constraints.
        tol: The accuracy of the solutions. 0 takes fixed numbers of steps.
    """

    def __init__(self, graph: Graph, seeds: Tensor, rules: Sequence[Rule], tol: float) -> None:
        self.seeds = seeds
        self.free = seeds == 0
        self.rules = rules
        self._tol = tol if checks.readable(seeds) else 0
        self._graph = subgraph(graph, self.free)

        # An edge to a fixed node becomes a leak, and a pull towards that node's value.
        free = self.free.to(seeds)
        from_seeds = free * -graph.laplacian(torch.cat([1 - free, seeds], 1))
        self._seed_leak, self._seed_pull = from_seeds.split(1, 1)

        self._preconditioner: Operator | None = None
        # Each constrained solve starts where the last one ended.
        self._admm_state: admm.State | None = None
        self._one_row_solutions: Tensor | None = None

    def share_preconditioner(self, leak: float) -> None:
        """Build one preconditioner for all later solves, whose leaks are near this."""
        usual_leak = self._seed_leak + leak * self.free
        self._preconditioner = system.preconditioner(self._graph, usual_leak)

    def minimum(self, leak: Tensor, right: Tensor, start: Tensor | None = None) -> Tensor:
        """The minimum under the rules. Gradients pass only if there are none."""
        if not self.rules:
            return self.unconstrained(leak, right, start)
        with torch.no_grad():
            if has_closed_form(self.rules):
                return self._feasible(self._on_one_row(self.rules[0], leak, right))
            return self._feasible(self._by_admm(leak, right, start))

    def unconstrained(self, leak: Tensor, right: Tensor, start: Tensor | None = None) -> Tensor:
        """The minimum if there were no rules."""
        if start is not None:
            start = start * self.free
        return self.inverse(leak, right + self._seed_pull, start) + self.seeds

    def inverse(self, leak: Tensor, right: Tensor, start: Tensor | None = None) -> Tensor:
        """The solution with the fixed nodes at 0."""
        whole_leak = self._seed_leak.addcmul(leak, self.free)
        return self.solve(self._graph, whole_leak, right * self.free, start)

    def solve(self, graph: Graph, leak: Tensor, right: Tensor, start: Tensor | None) -> Tensor:
        """(L + leak)⁻¹ right."""
        matrix = system.ScreenedPoisson(graph, leak, self._preconditioner)
        return matrix.solve(right, start=start, tol=self._tol)

    def _on_one_row(self, rule: Rule, leak: Tensor, right: Tensor) -> Tensor:
        """The free minimum, moved along A⁻¹a until the row a is within its bounds."""
        row = rule.adjoint(self.seeds.new_ones(len(self.seeds), 1))
        rights = torch.cat([right + self._seed_pull, row], 1)
        self._one_row_solutions = self.inverse(leak, rights, self._one_row_solutions)
        solution, direction = self._one_row_solutions.split(1, 1)

        field = solution + self.seeds
        value = rule.apply(field)
        slope = rule.apply(direction)
        distance = (rule.project(value) - value) / slope.where(slope > 0, torch.inf)
        return field.addcmul(per_sample_view(distance, field), direction)

    def _by_admm(self, leak: Tensor, right: Tensor, start: Tensor | None) -> Tensor:
        if self._admm_state is None:
            field = self._feasible(self.unconstrained(leak, right, start))
            self._admm_state = admm.first_state(field, self.rules, leak.abs() + self._seed_leak)
        objective = admm.Quadratic(
            graph=self._graph,
            leak=self._seed_leak + leak * self.free,
            right=right + self._seed_pull,
            free=self.free,
        )
        self._admm_state = admm.minimize(objective, self.rules, self._admm_state, self._tol)
        return self._admm_state.field

    def _feasible(self, field: Tensor) -> Tensor:
        return feasibility.restore(field, self.rules, self.free, checked=self._tol > 0)
