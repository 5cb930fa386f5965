"""The problem to iterate on and its first field: from λ = 0, or as the paper prints it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.tensors import per_sample_view
from gpuseg.graph.base import Graph
from gpuseg.methods.dncut import defaults
from gpuseg.methods.dncut.qp import Program, subgraph
from gpuseg.methods.dncut.rules import Rule, rows_between
from gpuseg.methods.dncut.step import Problem, TerminalWeights


class Initialization(NamedTuple):
    """A problem, and a feasible field of it."""

    problem: Problem
    field: Tensor


def from_zero(
    graph: Graph, seeds: Tensor, terminals: TerminalWeights, rules: Sequence[Rule], tol: float
) -> Initialization:
    """The sink is at −1, and the first field is the least cut."""
    problem = Problem(graph, Program(graph, seeds, rules, tol), terminals)
    return Initialization(problem, problem.least_cut())


def from_paper(
    graph: Graph, seeds: Tensor, terminals: TerminalWeights, rules: Sequence[Rule], tol: float
) -> Initialization:
    """Lines 2 to 6 of Algorithm 2, with its b, K and balance. `docs/cuts.md` has its faults."""
    # The seeds lose their own edges. Their counts, N₊ and N₋, scale the terminal weights instead.
    free = seeds == 0
    n_plus = _total((seeds > 0).to(seeds)).clamp(min=1)
    n_minus = _total((seeds < 0).to(seeds)).clamp(min=1)
    graph = subgraph(graph, free)
    positive = terminals.positive * n_plus * free
    negative = terminals.negative * n_minus * free

    # κ − 1 is held apart from κ, so that β₃ survives float32.
    is_above_one = _total(positive) * n_minus**2 > _total(negative) * n_plus**2
    kappa_excess = torch.where(is_above_one, defaults.PAPER_EPSILON, -defaults.PAPER_EPSILON)
    sink = (1 + kappa_excess) * (n_plus / n_minus) ** 2
    fixed = torch.where(seeds < 0, -sink, seeds)
    unconstrained = Program(graph, fixed, (), tol)
    problem = Problem(graph, unconstrained, TerminalWeights(positive, negative), sink)

    alpha = _convexity_bound(problem, free)
    seed_volume = n_plus**2 + (sink * n_minus) ** 2
    beta1 = -alpha * seed_volume
    beta3 = -kappa_excess * n_plus**2
    beta4 = _total(problem.pull)

    first_program = Program(graph, fixed, [*rules, _positive_k(problem.mass, beta3, beta4)], tol)
    leak = problem.leak - alpha * problem.mass
    right = problem.pull + beta1 / beta3 / 2 * problem.mass
    field = first_program.minimum(leak, right)

    # The first field settles K, and with it the balance that all later fields must have.
    level = _total(problem.mass * field)
    k = (-(level + beta4) / beta3).clamp(min=0)
    balance = rows_between(problem.mass.flatten(2), level.flatten(1), level.flatten(1), fixed)
    program = Program(graph, fixed, [*rules, balance], tol)
    balanced = replace(problem, program=program, volume_offset=(k * seed_volume).flatten())
    return Initialization(balanced, field)


def _total(signal: Tensor) -> Tensor:
    """Each sample's sum, shaped to broadcast."""
    return per_sample_view(signal.flatten(1).sum(1), signal)


def _convexity_bound(problem: Problem, free: Tensor) -> Tensor:
    """α of Theorem 1: the least terminal weight of a free node, over the greatest mass."""
    least_leak = problem.leak.masked_fill(~free, torch.inf).flatten(1).amin(1).nan_to_num(posinf=0)
    greatest_mass = problem.mass.flatten(1).amax(1).clamp(min=1e-30)
    return per_sample_view(least_leak / greatest_mass, free)


def _positive_k(mass: Tensor, beta3: Tensor, beta4: Tensor) -> Rule:
    """K ≥ 0, where K = −(Σ Ry + β₄) / β₃."""
    sign = beta3.sign().flatten(1)
    row = mass.flatten(2) * sign[..., None]
    return rows_between(row, -torch.inf * sign.abs(), -sign * beta4.flatten(1), mass)
