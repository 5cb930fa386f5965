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
from gpuseg.ops import prox
from gpuseg.runtime import backend
from gpuseg_kernels.lorsal import LORSAL, LorsalKernels

# Split-and-threshold passes on each bound. They do not touch the samples, so they are cheap.
_PASSES = 3
# The split's penalty, as a multiple of l1.
_BETA = 10.0
# Up to this many products a step, one kernel does the whole fit. Past it, a matrix library is faster.
_FEW_PRODUCTS = 1 << 20


class State(NamedTuple):
    """Weights are `(B, F + 1, K)`, with the intercept last. `split` is their sparse twin."""

    weights: Tensor
    velocity: Tensor
    split: Tensor
    dual: Tensor
    scale: Tensor
    streak: Tensor
    objective: Tensor
    error: Tensor


class Problem(NamedTuple):
    """`design` is `(B, N, F + 1)`. The bound has the eigenvectors `basis` and the values `curvature`."""

    design: Tensor
    targets: Tensor
    mass: Tensor
    basis: Tensor
    curvature: Tensor
    penalties: Tensor
    beta: float


def step(state: State, problem: Problem) -> State:
    """The error is a running mean of the objective's relative change a step."""
    design, targets, mass, basis, curvature, penalties, beta = problem
    ahead = state.weights + (state.streak / (state.streak + 3))[:, None, None] * state.velocity
    slope = design.mT @ (mass * (design @ ahead).softmax(2) - targets)

    split, dual, stiffness = state.split, state.dual, state.scale[:, None, None] * curvature + beta
    for _ in range(_PASSES):
        right = beta * (split - ahead) - dual - slope
        # Over the classes, the bound's eigenvalues are 0 for their mean and otherwise ½.
        mean = right.mean(2, keepdim=True)
        weights = ahead + basis @ (basis.mT @ (right - mean) / stiffness) + mean / beta
        split = prox.soft_threshold(weights + dual / beta, penalties / beta)
        dual = dual + beta * (weights - split)

    losses = targets * (design @ weights).log_softmax(2)
    objective = (penalties * weights.abs()).sum((1, 2)) - losses.sum((1, 2))
    fell = objective <= state.objective
    progress = ((state.objective - objective).abs() / (objective + 1e-9)).clamp(max=1)
    return State(
        weights,
        weights - state.weights,
        split,
        dual,
        torch.where(fell, 0.9 * state.scale, 2 * state.scale).clamp(1e-4, 1),
        (state.streak + 1) * fell,
        objective,
        state.error.lerp(progress, 0.1),
    )


def fit(
    features: Tensor, targets: Tensor, l1: float, *, tol: float, max_iter: int, name: str | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Fit centred `features` `(B, N, F)` to `targets` `(B, N, K)`, whose row's sum is its weight.

    Gives the sparse weights, `converged` and `iterations`.
    """
    design, mass = functional.pad(features, (0, 1), value=1), targets.sum(2, keepdim=True)
    curvature, basis = torch.linalg.eigh(design.mT @ (mass / 2 * design))
    # Rounding must not take the bound below the Hessian.
    curvature = curvature.clamp(min=0) + 2 * torch.finfo(design.dtype).eps * curvature[:, -1:]
    penalties = functional.pad(torch.full_like(features[0, 0], l1), (0, 1))[:, None]
    problem = Problem(design, targets, mass, basis, curvature[..., None], penalties, _BETA * l1)
    (batch, count, size), classes = design.shape, targets.shape[2]

    is_small = (count + 2 * size) * size * classes <= _FEW_PRODUCTS
    if is_small and (kernels := backend.kernels(LORSAL, design, targets)):
        split, converged, iterations = _fused(problem, l1, tol, max_iter, kernels)
    else:
        zero, one = design.new_zeros(batch, size, classes), design.new_ones(batch)
        start = State(zero, zero, zero, zero, one, 0 * one, torch.inf * one, one)
        advance = freezing(functools.partial(step, problem=problem))
        state, converged, iterations = iterate(advance, start, tol=tol, max_iter=max_iter)
        split = state.split
    if name:
        warn_if_short(name, converged, tol, max_iter)
    return split, converged, iterations


def _fused(
    problem: Problem, l1: float, tol: float, max_iter: int, kernels: LorsalKernels
) -> tuple[Tensor, Tensor, Tensor]:
    """The kernel has the classes first, so that its loops run along the long axes."""
    design, targets = problem.design.mT.contiguous(), problem.targets.mT.contiguous()
    work = design.new_zeros(len(design), kernels.TABLES, targets.shape[1], design.shape[1])
    last = design.new_empty(len(design), 2)
    kernels.fit(
        design, problem.design.contiguous(), targets, problem.mass.contiguous().flatten(1),
        problem.basis.contiguous(), problem.basis.mT.contiguous(),
        problem.curvature.contiguous().flatten(1), float(l1), float(problem.beta), _PASSES,
        float(tol), max_iter, torch.empty_like(targets), work, last,
    )  # fmt: skip
    return work[:, 0].mT, last[:, 0] < tol, last[:, 1].long()


@backend.probe(LORSAL)
def _probe(draws: Generator) -> tuple[Tensor, ...]:
    features, targets = draws.normal(2, 9, 3), draws.uniform(2, 9, 3).round()
    return fit(features, targets, 0.1, tol=0, max_iter=3, name=None)
