"""The four ways to fit a basis `(K, S)` to blocks `(N, S)` of grey levels 0–255 (chapter 2)."""

import functools
from typing import Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from gpuseg.core import checks, execution
from gpuseg.core.loop import Outcome, freezing, iterate
from gpuseg.core.random import Generator
from gpuseg.ops import prox
from gpuseg.ops.matrices import identity, solved

Method: TypeAlias = Literal["lsf", "lad", "ransac", "sparse"]

# λ₁ and λ₂ of equation 2.11, with the thesis's ρ of 1.
SPARSITY, VARIATION = 10.0, 4.0
_LAD_BOUND = 4.0
# The first steps have a lower ρ, which lets the fit cross a wide gap quickly.
_FIRST_SLACK, _SLACK_DECAY = 16.0, 0.7
_HYPOTHESES = 200
_ROUND = 12


class Regression(NamedTuple):
    """min Σ weights · |targets − coefficients · design|. `inverse` is the design's pseudo-inverse."""

    targets: Tensor
    design: Tensor
    inverse: Tensor
    weights: Tensor


class State(NamedTuple):
    """α, the duals, and their least-squares fit. The splits follow from those. `slack` is 1 / ρ."""

    coefficients: Tensor
    dual: Tensor
    pull: Tensor
    slack: Tensor
    error: Tensor


def pseudo_inverse(design: Tensor) -> Tensor:
    """Of rows `(..., K, S)`. The ridge serves rows that are dependent."""
    gram = design @ design.mT
    ridge = 1e-6 * gram.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None].clamp(min=1e-12)
    return solved(gram + ridge * identity(gram.shape[-1], gram), design).mT


def least_deviation(values: Tensor, basis: Tensor) -> Regression:
    return Regression(values, basis, pseudo_inverse(basis), values.new_tensor(_LAD_BOUND))


def sparse_decomposition(
    values: Tensor,
    basis: Tensor,
    shape: tuple[int, int],
    sparsity: Tensor | float = SPARSITY,
    variation: Tensor | float = VARIATION,
) -> Regression:
    """Equation 2.11, ‖α‖₁ + λ₁‖f − Pα‖₁ + λ₂‖Df − DPα‖₁, with its three terms stacked."""

    def stacked(first: Tensor, flat: Tensor) -> Tensor:
        blocks = flat.unflatten(1, shape)
        return torch.cat(
            [first, flat, blocks.diff(dim=1).flatten(1), blocks.diff(dim=2).flatten(1)], 1
        )

    count, pixels = basis.shape
    design = stacked(identity(count, basis), basis)
    ones = torch.ones_like(design[0]).split([count, pixels, design.shape[1] - count - pixels])
    weights = torch.cat([ones[0], sparsity * ones[1], variation * ones[2]])
    return Regression(
        stacked(values.new_zeros(len(values), count), values),
        design,
        pseudo_inverse(design),
        weights,
    )


def start(problem: Regression) -> State:
    """From least squares."""
    ones, fit = problem.targets.new_ones(len(problem.targets)), problem.targets @ problem.inverse
    return State(
        fit, torch.zeros_like(problem.targets), torch.zeros_like(fit), _FIRST_SLACK * ones, ones
    )


def step(state: State, problem: Regression) -> State:
    """One ADMM iteration (Algorithm 1, with the new α in line 3).

    Soft thresholding leaves a clipped remainder, which is the new dual.
    """
    design, before = problem.design, state.slack[:, None]
    remainder = state.dual.addcdiv(problem.targets, before)
    dual = prox.clipped(
        remainder.addmm_(state.coefficients / before, design, alpha=-1), problem.weights
    )
    slack, pull = (state.slack * _SLACK_DECAY).clamp(min=1), dual @ problem.inverse
    move = (before + slack[:, None]) * pull - before * state.pull
    # As a root mean square change of the background, on the scale 0–1.
    with torch.no_grad():
        squares = (move @ (design @ design.T) * move).sum(1) / design.shape[1]
    error = prox.safe_sqrt(squares) / 255 + (state.slack > 1)
    return State(state.coefficients + move, dual, pull, slack, error)


def minimize(problem: Regression, *, tol: float, max_iter: int) -> Outcome[State]:
    """Each block stops by its own test. A few need many steps, so a CPU drops the others in rounds."""
    state = start(problem)
    drops = tol > 0 and checks.readable(state.error) and not execution.is_queued(state.error)
    length = _ROUND if drops else max_iter

    def advanced(part: Regression, state: State, steps: int) -> Outcome[State]:
        advance = freezing(functools.partial(step, problem=part))
        return iterate(advance, state, tol=tol, max_iter=min(steps, length))

    state, converged, iterations = advanced(problem, state, max_iter)
    for taken in range(length, max_iter, length):
        if converged.all():
            break
        if taken == length:
            # Autograd may hold the first round's tensors, so later rounds write into a copy.
            state = State(*(field.clone() for field in state))
        left = (~converged).nonzero()[:, 0]
        part = problem._replace(targets=problem.targets[left])
        more = advanced(part, State(*(field[left] for field in state)), max_iter - taken)
        for field, new in zip(state, more.state, strict=True):
            field[left] = new
        converged[left], iterations[left] = more.converged, taken + more.iterations
    return Outcome(state, converged, iterations)


def ransac(values: Tensor, basis: Tensor, threshold: float, seed: int) -> Tensor:
    """The coefficients with the most inliers among fits to random sets of K pixels."""
    count, pixels = basis.shape
    subsets = Generator(seed, values).uniform(_HYPOTHESES, pixels).topk(min(count, pixels)).indices
    inverses = pseudo_inverse(basis[:, subsets].transpose(0, 1))
    best, most = values @ pseudo_inverse(basis), values.new_zeros(len(values), 1)
    for subset, inverse in zip(subsets, inverses, strict=True):
        tried = values[:, subset] @ inverse
        inliers = (torch.addmm(values, tried, basis, alpha=-1).abs() < threshold).sum(
            1, keepdim=True
        )
        # A block keeps its first fit that explains 95%.
        better = (inliers > most) & (most <= 0.95 * pixels)
        best, most = tried.where(better, best), inliers.where(better, most)
    return best


def refit(values: Tensor, basis: Tensor, weights: Tensor, ridge: float = 1e-4) -> Tensor:
    """Weighted least squares: `(N, C, K)` for values `(N, C, S)` and weights `(N, S)`."""
    count = len(basis)
    gram = (weights @ (basis[:, None] * basis).flatten(0, 1).T).unflatten(1, (count, count))
    right = (values * weights[:, None]) @ basis.T
    # The ridge draws to the weighted mean, so that a gap in the weights is filled level.
    mean = (values * weights[:, None]).sum(2, keepdim=True) / (
        weights.sum(1)[:, None, None] + 1e-12
    )
    damping = ridge * basis.square().sum(1).mean()
    level = mean * pseudo_inverse(basis).sum(0)
    return solved(gram + damping * identity(count, gram), (right + damping * level).mT).mT
