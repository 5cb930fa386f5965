"""Masked decomposition (section 4.2), on blocks `(N, C, h, w)` of grey levels.

    min ½‖x − (1 − w) P₁α₁ − w P₂α₂‖² + λ₁‖w‖₁ + λ₂‖Dw‖₁,  0 ≤ w ≤ 1,  ‖αᵢ‖₀ ≤ Kᵢ

The squared error is a mean over the channels, which share the mask.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.loop import Outcome, freezing, iterate
from gpuseg.methods.decomposition import defaults, fits
from gpuseg.ops import prox
from gpuseg.ops.cg import conjugate_gradients
from gpuseg.ops.grid import Grid

# The diagonal of DᵀD on a plane.
_NEIGHBORS = 4


class LayerModel(NamedTuple):
    """Pᵢ as rows, and Kᵢ, the most coefficients that may be other than 0."""

    basis: Tensor
    keep: int


@dataclass(frozen=True)
class Problem:
    """x, the models of the layers `under` and `over`, λ₁ as a map, and λ₂.

    With `binarize`, the mask is rounded at each step.
    """

    blocks: Tensor
    under: LayerModel
    over: LayerModel
    sparsity: Tensor
    variation: float
    binarize: bool

    @property
    def grid(self) -> Grid:
        return Grid.of(self.blocks)

    @property
    def penalty(self) -> float:
        """ρ₂, which is above 0 even if λ₂ is not."""
        return defaults.PENALTY_PER_VARIATION * self.variation + 1e-3


class State(NamedTuple):
    """w, the two layers Pᵢαᵢ, and the split of Dw with its scaled dual."""

    mask: Tensor
    under: Tensor
    over: Tensor
    split: Tensor
    dual: Tensor
    error: Tensor


def solve(problem: Problem, mask: Tensor, *, tol: float, max_iter: int) -> Outcome[State]:
    """Algorithm 2, from an initial `mask`. Each block stops by its own test."""
    split = problem.grid.gradient(mask)
    state = State(
        mask=mask,
        under=problem.blocks,
        over=problem.blocks,
        split=split,
        dual=torch.zeros_like(split),
        error=mask.new_ones(len(mask)),
    )
    advance = freezing(functools.partial(step, problem=problem))
    return iterate(advance, state, tol=tol, max_iter=max_iter)


def step(state: State, problem: Problem) -> State:
    """One iteration of Algorithm 2."""
    under = _fit_layer(problem.blocks, problem.under, 1 - state.mask, state.mask * state.over)
    over = _fit_layer(problem.blocks, problem.over, state.mask, (1 - state.mask) * under)
    mask = _fit_mask(state, problem, under, over)
    if problem.binarize:
        mask = (mask > 0.5).to(mask)

    edges = problem.grid.gradient(mask) + state.dual
    split = prox.soft_threshold(edges, problem.variation / problem.penalty)
    error = (mask - state.mask).detach().abs().flatten(1).mean(1)
    return State(mask, under, over, split, edges - split, error)


def _fit_layer(blocks: Tensor, model: LayerModel, visibility: Tensor, other: Tensor) -> Tensor:
    """Equation 4.12 with a ridge: fit `visibility` · Pα to x less the `other` layer's part."""
    visibility = visibility.flatten(1)
    target = (blocks - other).flatten(2) / visibility.clamp(min=1e-3)[:, None]
    coefficients = fits.WeightedFit(model.basis, defaults.LAYER_RIDGE)(target, visibility.square())
    if model.keep < len(model.basis):
        coefficients = _project_top_k(coefficients, model.keep)
    return (coefficients @ model.basis).view(blocks.shape)


def _project_top_k(coefficients: Tensor, count: int) -> Tensor:
    """Zero all but the `count` atoms with the most energy over the channels."""
    energy = coefficients.detach().square().sum(1, keepdim=True)
    return coefficients * torch.zeros_like(energy).scatter(2, energy.topk(count).indices, 1)


def _fit_mask(state: State, problem: Problem, under: Tensor, over: Tensor) -> Tensor:
    """The step for w. On 0 ≤ w ≤ 1, ‖w‖₁ is linear and needs no split."""
    grid, penalty = problem.grid, problem.penalty
    contrast = over - under
    diagonal = contrast.square().mean(1, keepdim=True) + defaults.MASK_INERTIA
    correlation = (contrast * (problem.blocks - under)).mean(1, keepdim=True)
    data_term = correlation - problem.sparsity + defaults.MASK_INERTIA * state.mask
    outcome = conjugate_gradients(
        lambda mask: diagonal * mask + penalty * grid.adjoint(grid.gradient(mask)),
        data_term + penalty * grid.adjoint(state.split - state.dual),
        precondition=lambda residual: residual / (diagonal + _NEIGHBORS * penalty),
        start=state.mask,
        tol=0,
        max_iter=defaults.MASK_CG_STEPS,
    )
    return outcome.state.solution.clamp(0, 1)
