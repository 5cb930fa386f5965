"""Where the ADMM starts. The problem is convex, so this changes the number of steps, not the minimum."""

import torch
from torch import Tensor

from gpuseg.core import checks, execution
from gpuseg.core.loop import iterate
from gpuseg.core.tensors import per_sample_view
from gpuseg.methods.segsalsa import defaults
from gpuseg.methods.segsalsa.fused import stepper
from gpuseg.methods.segsalsa.step import Problem, State
from gpuseg.ops import filters, resize
from gpuseg.ops.grid import Grid
from gpuseg.ops.spectrum import Spectrum


def initial_state(problem: Problem, penalty_factor: Tensor | float = 1.0) -> State:
    """Blurred probabilities, and `penalty_factor` times the penalty that suits the weight."""
    field = filters.gaussian(problem.probabilities, defaults.INITIAL_BLUR)
    return problem.start(field, penalty_factor * _penalty(problem))


def coarse_to_fine_state(problem: Problem, tol: float, max_iter: int) -> State:
    """For each sample with a high weight, the solution at half the size. Else `initial_state`.

    A step moves a border by about a pixel, and a high weight moves borders far.
    """
    if tol == 0 or not _may_be_halved(problem):
        return initial_state(problem)
    is_heavy = _mean_weight(problem) >= defaults.COARSE_START_WEIGHT
    if not is_heavy.any():
        return initial_state(problem)
    coarse = _halved(problem)
    start = coarse_to_fine_state(coarse, tol, max_iter)
    coarse_tol = defaults.COARSE_TOL_FACTOR * tol
    solved = iterate(stepper(coarse, start), start, tol=coarse_tol, max_iter=max_iter).state
    enlarged = _enlarged_state(problem, coarse, solved)
    if is_heavy.all():
        return enlarged
    pairs = zip(enlarged, initial_state(problem), strict=True)
    return State(*(x.where(per_sample_view(is_heavy, x), other) for x, other in pairs))


def _mean_weight(problem: Problem) -> Tensor:
    return problem.weight.flatten(1).mean(1)


def _penalty(problem: Problem) -> Tensor:
    return defaults.PENALTY_INTERCEPT + defaults.PENALTY_SLOPE * _mean_weight(problem)


def _may_be_halved(problem: Problem) -> bool:
    """Not on a GPU, where a small step takes as many launches as a large one."""
    data, grid = problem.probabilities, problem.grid
    if execution.is_queued(data) or not checks.readable(data):
        return False
    if torch.is_grad_enabled() and (data.requires_grad or problem.weight.requires_grad):
        return False
    is_plain = problem.fixed is None and len(grid.shape) == 2 and not grid.periodic
    return is_plain and min(grid.shape) >= defaults.COARSE_START_SIDE


def _halved(problem: Problem) -> Problem:
    """A block has four times a pixel's data term and twice its border, so the weight is halved."""
    data = resize.halve(problem.probabilities).contiguous()
    weight = problem.weight
    if weight.shape[2:] == problem.probabilities.shape[2:]:
        weight = resize.halve(weight)
    grid = Grid(tuple(data.shape[2:]), periodic=False, scales=problem.grid.scales)
    return Problem(data, weight / 2, Spectrum(grid, data))


def _enlarged_state(problem: Problem, coarse: Problem, solved: State) -> State:
    """The coarse field and TV's multipliers, with the others from the optimality conditions."""
    size, data = problem.grid.shape, problem.probabilities
    field = _doubled(coarse.feasible(solved.field), size)
    coarse_penalty = per_sample_view(solved.penalty, solved.field)
    unshrunk = solved.edges - coarse.shrink(solved.edges, 1 / coarse_penalty)
    flux = _doubled(2 * coarse_penalty * unshrunk.flatten(1, 2), size).unflatten(1, (2, -1))
    flux[:, 0, :, -1] = 0
    flux[:, 1, :, :, -1] = 0

    likelihood = (data * field).sum(1, keepdim=True).clamp(min=defaults.COARSE_MIN_LIKELIHOOD)
    data_slope = -data / likelihood
    slope = data_slope + defaults.STIFFNESS * problem.grid.adjoint(flux)
    on_plane = (slope * field).sum(1, keepdim=True)
    at_zero = (on_plane - slope).clamp(max=0) * (field < defaults.COARSE_ABSENT_SHARE)

    start = problem.start(field, defaults.COARSE_PENALTY_FACTOR * _penalty(problem))
    beta = per_sample_view(1 / start.penalty, field)
    start.fit.addcmul_(data_slope - on_plane, beta)
    start.positive.addcmul_(at_zero, beta)
    start.edges.addcmul_(flux, beta[:, None])
    return start


def _doubled(planes: Tensor, size: tuple[int, ...]) -> Tensor:
    doubled = resize.linear(planes, [2 * length for length in planes.shape[2:]])
    return doubled[..., : size[0], : size[1]].contiguous()
