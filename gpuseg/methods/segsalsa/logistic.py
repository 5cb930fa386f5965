"""The definition of LORSAL: min Σ −log softmax(xW + b)[y] + l1 · ‖W‖₁.

Böhning's fixed bound ½(I − 11ᵀ/K) ⊗ XᵀX stands in for the Hessian, and a split with soft
thresholding handles the penalty (Bioucas-Dias and Figueiredo, 2009). Once classes separate, the
bound is hundreds of times too stiff. So it is scaled down, and Nesterov's momentum builds up, for
as long as the objective falls.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.loop import Outcome, freezing, iterate
from gpuseg.ops import prox

# Split-and-threshold passes on each bound. They do not touch the samples, so they are cheap.
_PASSES = 3
# The split's penalty, as a multiple of l1.
_BETA = 10.0


class State(NamedTuple):
    """Weights are `(1, F + 1, K)`, with the intercept last. `split` is their sparse twin."""

    weights: Tensor
    velocity: Tensor
    split: Tensor
    dual: Tensor
    scale: Tensor
    streak: Tensor
    objective: Tensor
    error: Tensor


def fit(
    features: Tensor, targets: Tensor, l1: float, *, tol: float, max_iter: int, name: str | None
) -> Outcome[State]:
    """Fit centred `features` `(N, F)` to `targets` `(N, K)`. A row's sum is that sample's weight.

    The error is a running mean of the objective's relative change a step.
    """
    design = torch.cat([features, torch.ones_like(features[:, :1])], 1)
    mass = targets.sum(1, keepdim=True)
    curvature, basis = torch.linalg.eigh(design.T @ (mass / 2 * design))
    # Rounding must not take the bound below the Hessian.
    curvature = curvature.clamp(min=0)[:, None] + 2 * torch.finfo(design.dtype).eps * curvature[-1]
    penalties = torch.cat([torch.full_like(features[0], l1), features.new_zeros(1)])[:, None]
    beta = _BETA * l1

    def step(state: State) -> State:
        ahead = state.weights + state.streak / (state.streak + 3) * state.velocity
        slope = design.T @ (mass * (design @ ahead).softmax(2) - targets)

        split, dual = state.split, state.dual
        for _ in range(_PASSES):
            right = beta * (split - ahead) - dual - slope
            # Over the classes, the bound's eigenvalues are 0 for their mean and otherwise ½.
            mean = right.mean(2, keepdim=True)
            move = basis @ (basis.T @ (right - mean) / (state.scale * curvature + beta))
            weights = ahead + move + mean / beta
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

    zero, one = design.new_zeros(1, design.shape[1], targets.shape[1]), design.new_ones(1)
    start = State(zero, zero, zero, zero, one, 0 * one, torch.inf * one, one)
    return iterate(freezing(step), start, tol=tol, max_iter=max_iter, name=name)
