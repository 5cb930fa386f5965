"""The four ways to fit a basis `(K, S)` to blocks `(N, S)` of grey levels 0–255 (chapter 2)."""

import functools
from typing import Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from gpuseg.core import checks, execution
from gpuseg.core.loop import Outcome, freezing, iterate
from gpuseg.core.random import Generator
from gpuseg.methods.decomposition import defaults
from gpuseg.ops import prox
from gpuseg.ops.matrices import identity, solved
from gpuseg.runtime import autograd, backend
from gpuseg_kernels.regression import REGRESSION, RegressionKernels

Method: TypeAlias = Literal["lsf", "lad", "ransac", "sparse"]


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
    dual_fit: Tensor
    slack: Tensor
    error: Tensor


def pseudo_inverse(design: Tensor) -> Tensor:
    """Of rows `(..., K, S)`. A small ridge keeps it finite where rows are dependent."""
    gram = design @ design.mT
    energy = gram.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    ridge = 1e-6 * energy.clamp(min=1e-12)
    return solved(gram + ridge * identity(gram.shape[-1], gram), design).mT


def least_squares(values: Tensor, basis: Tensor) -> Tensor:
    """The coefficients that minimise ‖f − Pα‖₂."""
    return values @ pseudo_inverse(basis)


def least_deviation(values: Tensor, basis: Tensor) -> Regression:
    """The problem min ‖f − Pα‖₁."""
    return Regression(values, basis, pseudo_inverse(basis), values.new_tensor(defaults.LAD_WEIGHT))


def sparse_decomposition(
    values: Tensor,
    basis: Tensor,
    shape: tuple[int, int],
    sparsity: Tensor | float = defaults.SPARSITY,
    variation: Tensor | float = defaults.VARIATION,
) -> Regression:
    """Equation 2.11, ‖α‖₁ + λ₁‖f − Pα‖₁ + λ₂‖Df − DPα‖₁, with its three terms stacked."""
    count, pixels = basis.shape
    design = _stacked_terms(identity(count, basis), basis, shape)
    lengths = [count, pixels, design.shape[1] - count - pixels]
    on_coefficients, on_pixels, on_edges = torch.ones_like(design[0]).split(lengths)
    weights = torch.cat([on_coefficients, sparsity * on_pixels, variation * on_edges])
    targets = _stacked_terms(values.new_zeros(len(values), count), values, shape)
    return Regression(targets, design, pseudo_inverse(design), weights)


def _stacked_terms(coefficients: Tensor, pixels: Tensor, shape: tuple[int, int]) -> Tensor:
    """Rows of α, f and Df side by side."""
    blocks = pixels.unflatten(1, shape)
    down = blocks.diff(dim=1).flatten(1)
    across = blocks.diff(dim=2).flatten(1)
    return torch.cat([coefficients, pixels, down, across], 1)


def initial_state(problem: Regression) -> State:
    """The least-squares fit, with no duals."""
    ones = problem.targets.new_ones(len(problem.targets))
    coefficients = problem.targets @ problem.inverse
    return State(
        coefficients=coefficients,
        dual=torch.zeros_like(problem.targets),
        dual_fit=torch.zeros_like(coefficients),
        slack=defaults.FIT_FIRST_SLACK * ones,
        error=ones,
    )


def step(state: State, problem: Regression) -> State:
    """One ADMM iteration (Algorithm 1, with the new α in line 3).

    Soft thresholding leaves a clipped remainder, which is the new dual.
    """
    design = problem.design
    last_slack = state.slack[:, None]
    remainder = state.dual.addcdiv(problem.targets, last_slack)
    remainder.addmm_(state.coefficients / last_slack, design, alpha=-1)
    dual = prox.clipped(remainder, problem.weights)

    slack = (state.slack * defaults.FIT_SLACK_DECAY).clamp(min=1)
    dual_fit = dual @ problem.inverse
    move = (last_slack + slack[:, None]) * dual_fit - last_slack * state.dual_fit

    # The error is the root mean square change of the background, on the scale 0–1.
    with torch.no_grad():
        mean_square = (move @ (design @ design.T) * move).sum(1) / design.shape[1]
    # The stop test must fail until ρ has reached 1.
    is_relaxed = state.slack > 1
    error = prox.safe_sqrt(mean_square) / 255 + is_relaxed
    return State(state.coefficients + move, dual, dual_fit, slack, error)


def minimize(problem: Regression, *, tol: float, max_iter: int) -> Outcome[State]:
    """Step until each block meets its own stop test."""
    kernels = autograd.kernels_without_gradient(REGRESSION, *problem)
    if kernels and len(problem.design) <= kernels.MOST_ATOMS:
        return _fused_minimum(problem, tol, max_iter, kernels)
    state = initial_state(problem)
    if tol > 0 and checks.readable(state.error) and not execution.is_queued(state.error):
        return _iterate_in_rounds(problem, state, tol, max_iter)
    return _iterate(problem, state, tol, max_iter)


def _fused_minimum(
    problem: Regression, tol: float, max_iter: int, kernels: RegressionKernels
) -> Outcome[State]:
    targets, design = problem.targets.contiguous(), problem.design.contiguous()
    atoms, count = design.shape
    dual = torch.empty_like(targets)
    fit, last = targets.new_empty(len(targets), 2, atoms), targets.new_empty(len(targets), 3)
    kernels.minimize(
        targets, design, problem.inverse.T.contiguous(), design @ design.T / count,
        problem.weights.expand(count).contiguous(), defaults.FIT_FIRST_SLACK,
        defaults.FIT_SLACK_DECAY, tol, max_iter, dual, fit, last,
    )  # fmt: skip
    coefficients, dual_fit = fit.unbind(1)
    slack, error, steps = last.unbind(1)
    return Outcome(State(coefficients, dual, dual_fit, slack, error), error < tol, steps.long())


def _iterate(problem: Regression, state: State, tol: float, max_iter: int) -> Outcome[State]:
    advance = freezing(functools.partial(step, problem=problem))
    return iterate(advance, state, tol=tol, max_iter=max_iter)


def _iterate_in_rounds(
    problem: Regression, state: State, tol: float, max_iter: int
) -> Outcome[State]:
    """A few blocks need many steps, so each round goes on with only the unconverged ones."""
    length = defaults.STEPS_PER_ROUND
    state, converged, iterations = _iterate(problem, state, tol, min(max_iter, length))
    for taken in range(length, max_iter, length):
        if converged.all():
            break
        if taken == length:
            # Autograd may hold the first round's tensors, so later rounds write into a copy.
            state = State(*(field.clone() for field in state))
        unfinished = (~converged).nonzero()[:, 0]
        outcome = _iterate(
            problem._replace(targets=problem.targets[unfinished]),
            State(*(field[unfinished] for field in state)),
            tol,
            min(max_iter - taken, length),
        )
        for field, advanced in zip(state, outcome.state, strict=True):
            field[unfinished] = advanced
        converged[unfinished] = outcome.converged
        iterations[unfinished] = taken + outcome.iterations
    return Outcome(state, converged, iterations)


def ransac(values: Tensor, basis: Tensor, threshold: float, seed: int) -> Tensor:
    """The coefficients with the most inliers among fits to random sets of K pixels."""
    count, pixels = basis.shape
    ranks = Generator(seed, values).uniform(defaults.RANSAC_HYPOTHESES, pixels)
    subsets = ranks.topk(min(count, pixels)).indices
    inverses = pseudo_inverse(basis[:, subsets].transpose(0, 1))
    best = least_squares(values, basis)
    most_inliers = values.new_zeros(len(values), 1)
    for subset, inverse in zip(subsets, inverses, strict=True):
        hypothesis = values[:, subset] @ inverse
        residual = torch.addmm(values, hypothesis, basis, alpha=-1)
        inliers = (residual.abs() < threshold).sum(1, keepdim=True)
        is_searching = most_inliers <= defaults.RANSAC_ENOUGH * pixels
        is_better = (inliers > most_inliers) & is_searching
        best = hypothesis.where(is_better, best)
        most_inliers = inliers.where(is_better, most_inliers)
    return best


class WeightedFit:
    """Weighted least squares on one basis `(K, S)`. It holds what all such fits share."""

    def __init__(self, basis: Tensor, ridge: float = defaults.REFIT_RIDGE) -> None:
        self.inverse = pseudo_inverse(basis)
        self._basis = basis
        self._products = (basis[:, None] * basis).flatten(0, 1)
        # The ridge pulls towards the weighted mean, so that a hole in the weights is filled flat.
        damping = ridge * basis.square().sum(1).mean()
        self._damping = (damping * identity(len(basis), basis)).flatten()
        self._flat_pull = damping * self.inverse.sum(0)

    def __call__(self, values: Tensor, weights: Tensor) -> Tensor:
        """The coefficients `(N, C, K)` for values `(N, C, S)` and weights `(N, S)`."""
        count = len(self._basis)
        gram = torch.addmm(self._damping, weights, self._products.T).unflatten(1, (count, count))
        weighted = values * weights[:, None]
        mean = weighted.sum(2, keepdim=True) / (weights.sum(1)[:, None, None] + 1e-12)
        moments = (weighted @ self._basis.T).addcmul(mean, self._flat_pull)
        return solved(gram, moments.mT).mT

    def of_inliers(self, values: Tensor, inliers: Tensor) -> Tensor:
        """Least squares on the `inliers` `(N, S)` of each block, for all its channels."""
        return self(values, inliers.to(values) + defaults.OUTLIER_WEIGHT)


@backend.probe(REGRESSION)
def _probe(generator: Generator) -> list[Tensor]:
    problem = least_deviation(generator.normal(2, 140), generator.normal(3, 140))
    return list(minimize(problem, tol=0, max_iter=2).state[:4])
