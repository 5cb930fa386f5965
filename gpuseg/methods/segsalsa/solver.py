"""Set up a SegSALSA problem, and repeat the ADMM step on it."""

from dataclasses import replace

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.loop import Outcome, iterate
from gpuseg.core.tensors import per_sample_view
from gpuseg.methods.segsalsa import defaults, missing_data
from gpuseg.methods.segsalsa.fused import stepper
from gpuseg.methods.segsalsa.initialization import coarse_to_fine_state, initial_state
from gpuseg.methods.segsalsa.step import Problem, State
from gpuseg.ops.grid import Grid
from gpuseg.ops.spectrum import Spectrum


def solve(
    data: Tensor,
    grid: Grid,
    weight: float | Tensor | None,
    edges: Tensor | None,
    fixed: Tensor | None,
    *,
    valid: Tensor | None = None,
    last: State | None = None,
    coarse_to_fine: bool = False,
    temperature: float = 1.0,
    tol: float,
    max_iter: int,
    name: str | None,
) -> tuple[Tensor, Outcome[State]]:
    """The hidden field, and how the solve went.

    Args:
        data: Probabilities `(B, K, *space)` that sum to 1.
        grid: The grid of `data`.
        weight: λ, as for `segsalsa`.
        edges: A factor on λ at each pixel, from `guide.edge_weights`.
        fixed: The classes of marked pixels, from `class_numbers`.
        valid: False where data is missing.
        last: The last state of a similar problem, as a warm start.
        coarse_to_fine: Without one, whether to start from a solve at half the size where that pays.
        temperature: As for `segsalsa`, and so are `tol` and `max_iter`.
        name: The caller to name in a warning, or None for no warning.
    """
    problem = Problem(data, _border_costs(data, weight, edges), Spectrum(grid, data), fixed)
    problem = _uniform_where_fixed(_tempered(problem, temperature))
    if valid is not None:
        problem = missing_data.without_nodata(problem, valid)

    if last is not None:
        start = _warm_start(last)
    elif coarse_to_fine:
        start = coarse_to_fine_state(problem, tol, max_iter)
    else:
        start = initial_state(problem)
    advance = stepper(problem, start)
    if valid is not None:
        advance = missing_data.per_valid_pixel(advance, problem, valid)
    outcome = iterate(advance, start, tol=tol, max_iter=max_iter, name=name)

    field = problem.feasible(outcome.state.field)
    if valid is not None:
        field = field.where(valid, problem.probabilities)
    return field, outcome


def class_numbers(marks: Tensor, values: Tensor) -> Tensor:
    """`(B, 1, *space)`: the place of each mark in the rising `values`, or −1 if unmarked."""
    return torch.where(marks > 0, torch.bucketize(marks.contiguous(), values), -1)[:, None]


def _border_costs(data: Tensor, weight: float | Tensor | None, edges: Tensor | None) -> Tensor:
    if weight is None:
        weight = defaults.WEIGHT if edges is None else defaults.GUIDED_WEIGHT
    costs = per_sample_view(checks.per_sample("weight", weight, data, least=0), data)
    return costs if edges is None else costs * edges


def _tempered(problem: Problem, temperature: float) -> Problem:
    """The problem with the data term −T log(zᵀp^(1/T)), and the whole objective divided by T."""
    if temperature == 1:
        return problem
    # The floor keeps the gradient at 0 finite.
    logs = problem.probabilities.clamp(min=1e-12).log()
    return replace(
        problem, probabilities=(logs / temperature).softmax(1), weight=problem.weight / temperature
    )


def _uniform_where_fixed(problem: Problem) -> Problem:
    """A class of probability 0 at a pixel that is marked with it would make the objective infinite."""
    if problem.fixed is None:
        return problem
    uniform = 1 / problem.probabilities.shape[1]
    probabilities = torch.where(problem.fixed < 0, problem.probabilities, uniform)
    return replace(problem, probabilities=probabilities)


def _warm_start(last: State) -> State:
    """A copy, since kernels work in place, with its count of steps and its error reset."""
    start = State(*(part.clone() for part in last))
    return start._replace(steps=torch.zeros_like(last.steps), error=torch.ones_like(last.error))
