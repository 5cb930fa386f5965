"""Lines 2 to 6 of the paper's Algorithm 2, as printed. `docs/cuts.md` says why it is no default."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from gpuseg.core.tensors import per_sample_view
from gpuseg.graph.base import Graph
from gpuseg.methods.dncut.constraints import Rule, rows_between
from gpuseg.methods.dncut.qp import Program
from gpuseg.methods.dncut.step import Problem

_EPSILON = 1e-5


def paper_start(
    graph: Graph,
    seeds: Tensor,
    positive: Tensor,
    negative: Tensor,
    rules: Sequence[Rule],
    tol: float,
) -> tuple[Problem, Tensor]:
    """The paper's problem, with its b, K and balance, and its first field."""

    def total(signal: Tensor) -> Tensor:
        return per_sample_view(signal.flatten(1).sum(1), seeds)

    free = seeds == 0
    plus, minus = (total(side.to(seeds)).clamp(min=1) for side in (seeds > 0, seeds < 0))
    first, second = graph.ends(free)
    graph = graph.reweighted(graph.weights * (first & second)[:, 0])
    positive, negative = positive * plus * free, negative * minus * free

    # κ − 1 is kept apart from κ, so that β₃ survives float32.
    excess = torch.where(
        total(positive) * minus**2 > total(negative) * plus**2, _EPSILON, -_EPSILON
    )
    sink = (1 + excess) * (plus / minus) ** 2
    seeds = torch.where(seeds < 0, -sink, seeds)
    problem = Problem(graph, Program(graph, seeds, (), tol), positive, negative, sink)
    least = problem.leak.masked_fill(~free, torch.inf).flatten(1).amin(1).nan_to_num(posinf=0)
    alpha = per_sample_view(least / problem.mass.flatten(1).amax(1).clamp(min=1e-30), seeds)
    size = plus**2 + (sink * minus) ** 2
    beta1, beta3, beta4 = -alpha * size, -excess * plus**2, total(problem.pull)

    row, side = problem.mass.flatten(2), beta3.sign().flatten(1)
    positive_k = rows_between(
        row * side[..., None], -torch.inf * side.abs(), -side * beta4.flatten(1), seeds
    )
    field = Program(graph, seeds, [*rules, positive_k], tol).minimum(
        problem.leak - alpha * problem.mass, problem.pull + beta1 / beta3 / 2 * problem.mass
    )
    level = total(problem.mass * field)
    anchor = (-(level + beta4) / beta3).clamp(min=0) * size
    balance = rows_between(row, level.flatten(1), level.flatten(1), seeds)
    return replace(
        problem, program=Program(graph, seeds, [*rules, balance], tol), anchor=anchor.flatten()
    ), field
