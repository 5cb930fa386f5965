"""The definition of LORSAL: min Σ −log softmax(xW + b)[y] + l1 · ‖W‖₁.

Böhning's fixed bound ½(I − 11ᵀ/K) ⊗ XᵀX stands in for the Hessian, and a split with soft
thresholding handles the penalty (Bioucas-Dias and Figueiredo, 2009). Once classes separate, the
bound is hundreds of times too stiff. So it is scaled down, and Nesterov's momentum builds up, for
as long as the objective falls.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core.loop import freezing, iterate, warn_if_short
from gpuseg.core.random import Generator
from gpuseg.methods.lorsal import defaults
from gpuseg.ops import prox
from gpuseg.runtime import backend
from gpuseg_kernels.lorsal import LORSAL, LorsalKernels


class State(NamedTuple):
    """Weights are `(B, F + 1, K)`, with the intercept last. `split` is their sparse copy.

    `scale` multiplies the bound, and `streak` counts the steps since the objective last rose.
    `error` is a running mean of the objective's relative change a step.
    """

    weights: Tensor
    velocity: Tensor
    split: Tensor
    dual: Tensor
    scale: Tensor
    streak: Tensor
    objective: Tensor
    error: Tensor


class Problem(NamedTuple):
    """One weighted regression for each sample of a batch.

    Attributes:
        design: `(B, N, F + 1)`, the features and a column of ones.
        targets: `(B, N, K)`.
        mass: `(B, N, 1)`, the weight of each row.
        eigenvectors: `(B, F + 1, F + 1)`, those of the bound.
        eigenvalues: `(B, F + 1, 1)`, those of the bound.
        penalties: `(F + 1, 1)`, l1 for each feature and 0 for the intercept.
        beta: The split's penalty.
    """

    design: Tensor
    targets: Tensor
    mass: Tensor
    eigenvectors: Tensor
    eigenvalues: Tensor
    penalties: Tensor
    beta: float

    @classmethod
    def of(cls, features: Tensor, targets: Tensor, l1: float) -> "Problem":
        design = functional.pad(features, (0, 1), value=1)
        mass = targets.sum(2, keepdim=True)
        eigenvalues, eigenvectors = torch.linalg.eigh(design.mT @ (mass / 2 * design))
        # Rounding must not take the bound below the Hessian.
        rounding = 2 * torch.finfo(design.dtype).eps * eigenvalues[:, -1:]
        eigenvalues = eigenvalues.clamp(min=0) + rounding
        penalties = functional.pad(torch.full_like(features[0, 0], l1), (0, 1))
        return cls(
            design=design,
            targets=targets,
            mass=mass,
            eigenvectors=eigenvectors,
            eigenvalues=eigenvalues[..., None],
            penalties=penalties[:, None],
            beta=defaults.SPLIT_PENALTY * l1,
        )

    def start(self) -> State:
        """All weights at zero, with the full bound."""
        batch, _, columns = self.design.shape
        zeros = self.design.new_zeros(batch, columns, self.targets.shape[2])
        ones = self.design.new_ones(batch)
        return State(
            weights=zeros,
            velocity=zeros,
            split=zeros,
            dual=zeros,
            scale=ones,
            streak=torch.zeros_like(ones),
            objective=torch.full_like(ones, torch.inf),
            error=ones,
        )

    def gradient(self, weights: Tensor) -> Tensor:
        """That of the negative log-likelihood."""
        probabilities = (self.design @ weights).softmax(2)
        return self.design.mT @ (self.mass * probabilities - self.targets)

    def objective(self, weights: Tensor) -> Tensor:
        log_likelihoods = self.targets * (self.design @ weights).log_softmax(2)
        return (self.penalties * weights.abs()).sum((1, 2)) - log_likelihoods.sum((1, 2))


class Solution(NamedTuple):
    """The sparse weights `(B, F + 1, K)`, with the intercept last, and how the solve went."""

    weights: Tensor
    converged: Tensor
    iterations: Tensor


def step(state: State, problem: Problem) -> State:
    """Minimise the quadratic bound about an extrapolated point, and adapt the bound's scale."""
    momentum = state.streak / (state.streak + defaults.MOMENTUM_DELAY)
    extrapolated = state.weights + momentum[:, None, None] * state.velocity
    weights, split, dual = _minimize_bound(state, problem, extrapolated)

    objective = problem.objective(weights)
    fell = objective <= state.objective
    scale = torch.where(
        fell, defaults.BOUND_SHRINK * state.scale, defaults.BOUND_GROWTH * state.scale
    )
    change = (state.objective - objective).abs() / (objective + 1e-9)
    return State(
        weights=weights,
        velocity=weights - state.weights,
        split=split,
        dual=dual,
        scale=scale.clamp(defaults.MIN_BOUND_SCALE, 1),
        # The mask resets the count where the objective rose.
        streak=(state.streak + 1) * fell,
        objective=objective,
        error=state.error.lerp(change.clamp(max=1), defaults.ERROR_UPDATE_RATE),
    )


def _minimize_bound(state: State, problem: Problem, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The weights, their split and its dual, after a few ADMM passes on the bound about `point`."""
    beta = problem.beta
    eigenvectors = problem.eigenvectors
    gradient = problem.gradient(point)
    stiffness = state.scale[:, None, None] * problem.eigenvalues + beta
    split = state.split
    dual = state.dual
    for _ in range(defaults.PASSES):
        right = beta * (split - point) - dual - gradient
        # Over the classes, the bound's eigenvalues are 0 for their mean and otherwise ½.
        mean = right.mean(2, keepdim=True)
        coefficients = eigenvectors.mT @ (right - mean) / stiffness
        weights = point + eigenvectors @ coefficients + mean / beta
        split = prox.soft_threshold(weights + dual / beta, problem.penalties / beta)
        dual = dual + beta * (weights - split)
    return weights, split, dual


def fit(
    features: Tensor, targets: Tensor, l1: float, *, tol: float, max_iter: int, name: str | None
) -> Solution:
    """Fit centred `features` `(B, N, F)` to `targets` `(B, N, K)`, whose row's sum is its weight.

    With the `name` of a caller, stopping short of `tol` warns.
    """
    problem = Problem.of(features, targets, l1)
    if kernels := _kernels_for(problem):
        solution = _fit_fused(problem, l1, tol, max_iter, kernels)
    else:
        advance = freezing(functools.partial(step, problem=problem))
        outcome = iterate(advance, problem.start(), tol=tol, max_iter=max_iter)
        solution = Solution(outcome.state.split, outcome.converged, outcome.iterations)
    if name:
        warn_if_short(name, solution.converged, tol, max_iter)
    return solution


def _kernels_for(problem: Problem) -> LorsalKernels | None:
    _, rows, columns = problem.design.shape
    classes = problem.targets.shape[2]
    if (rows + 2 * columns) * columns * classes > defaults.MAX_FUSED_PRODUCTS:
        return None
    return backend.kernels(LORSAL, problem.design, problem.targets)


def _fit_fused(
    problem: Problem, l1: float, tol: float, max_iter: int, kernels: LorsalKernels
) -> Solution:
    """The kernel has the classes first, so that its loops run along the long axes."""
    design = problem.design.mT.contiguous()
    targets = problem.targets.mT.contiguous()
    batch, columns, _ = design.shape
    tables = design.new_zeros(batch, kernels.TABLES, targets.shape[1], columns)
    scalars = design.new_empty(batch, 2)
    kernels.fit(
        design, problem.design.contiguous(), targets, problem.mass.contiguous().flatten(1),
        problem.eigenvectors.contiguous(), problem.eigenvectors.mT.contiguous(),
        problem.eigenvalues.contiguous().flatten(1), float(l1), float(problem.beta),
        defaults.PASSES, float(tol), max_iter, torch.empty_like(targets), tables, scalars,
    )  # fmt: skip
    split = tables[:, 0]
    error, steps = scalars.unbind(1)
    return Solution(split.mT, error < tol, steps.long())


@backend.probe(LORSAL)
def _probe(generator: Generator) -> tuple[Tensor, ...]:
    features = generator.normal(2, 9, 3)
    targets = generator.uniform(2, 9, 3).round()
    return fit(features, targets, 0.1, tol=0, max_iter=3, name=None)
