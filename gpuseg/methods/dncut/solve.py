"""The whole of DNCUT: from a graph, terminal weights and constraints to the relaxed cut."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from gpuseg.core.loop import Outcome, freezing, iterate
from gpuseg.graph.base import Graph
from gpuseg.methods.dncut import defaults, feasibility, initialization
from gpuseg.methods.dncut.constraints import Constraint
from gpuseg.methods.dncut.qp import has_closed_form
from gpuseg.methods.dncut.rules import Rule
from gpuseg.methods.dncut.step import Problem, State, TerminalWeights, step

Init: TypeAlias = Literal["zero", "paper"]


class Cut(NamedTuple):
    """A relaxed cut, and how it was reached.

    Attributes:
        field: y, `(B, 1, *shape)`.
        first_size: How many nodes were positive in the first field, `(B,)`.
        cost: The ratio of the first field and after each step, `(B, steps + 1)`.
        violations: The largest change to one value that each constraint asks for.
        converged: Whether the ratio met the tolerance, `(B,)`.
        iterations: The Dinkelbach steps taken, `(B,)`.
    """

    field: Tensor
    first_size: Tensor
    cost: Tensor
    violations: Tensor
    converged: Tensor
    iterations: Tensor


def solve(
    graph: Graph,
    seeds: Tensor,
    terminals: TerminalWeights,
    constraints: Sequence[Constraint],
    *,
    valid: Tensor | None,
    init: Init,
    tol: float,
    max_iter: int,
) -> Cut:
    """Minimise the normalised cut of the graph joined to a source and a sink (Algorithm 2).

    Args:
        graph: The nodes and their affinities.
        seeds: ±1 at the nodes whose side is fixed, and 0 at the others, `(B, 1, *shape)`.
        terminals: Each node's edges to the source and the sink.
        constraints: Convex sets that the field must lie in.
        valid: The nodes that constraints count, or None for all.
        init: Whether to begin at λ = 0, or as the paper does.
        tol: Stop when the ratio falls by less than this share in a step.
        max_iter: The most Dinkelbach steps to take.
    """
    rules = _as_rules(constraints, graph, terminals, valid)
    initialize = initialization.from_paper if init == "paper" else initialization.from_zero
    problem, first_field = initialize(graph, seeds, terminals, rules, _inner_tol(tol, rules, init))
    outcome, cost = _descend(problem, first_field, tol, max_iter)
    return Cut(
        field=outcome.state.field,
        first_size=(first_field > 0).flatten(1).sum(1),
        cost=cost,
        violations=feasibility.violations(outcome.state.field, rules),
        converged=outcome.converged,
        iterations=outcome.iterations,
    )


def _as_rules(
    constraints: Sequence[Constraint],
    graph: Graph,
    terminals: TerminalWeights,
    valid: Tensor | None,
) -> list[Rule]:
    if not constraints:
        return []
    if valid is not None:
        constraints = [constraint._among(valid) for constraint in constraints]
    mass = (graph.degree + terminals.positive + terminals.negative).detach()
    return [constraint._rule(mass) for constraint in constraints]


def _inner_tol(tol: float, rules: Sequence[Rule], init: Init) -> float:
    """The accuracy of each convex program."""
    if tol == 0:
        return 0
    # An error in the field costs the ratio only its square, as long as the rules are met exactly.
    is_exact = not rules or (init == "zero" and has_closed_form(rules))
    wanted = defaults.FREE_TOL_FACTOR * tol if is_exact else tol / defaults.CONSTRAINED_TOL_DIVISOR
    return min(max(wanted, defaults.MIN_INNER_TOL), defaults.MAX_INNER_TOL)


def _descend(
    problem: Problem, field: Tensor, tol: float, max_iter: int
) -> tuple[Outcome[State], Tensor]:
    """Iterate from `field`. Also returns the ratio there and after each step."""
    first = problem.state_at(field)
    ratios = [first.ratio]
    step_running = freezing(lambda state: step(state, problem))

    def advance(state: State, running: Tensor | None) -> State:
        following = step_running(state, running)
        ratios.append(following.ratio)
        return following

    outcome = iterate(advance, first, tol=tol, max_iter=max_iter, name="dncut")
    return outcome, torch.stack(ratios, 1)
