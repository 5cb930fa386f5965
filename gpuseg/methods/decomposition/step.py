"""The definition of masked decomposition (section 4.2), on blocks `(N, C, h, w)` of grey levels.

    min ½‖x − (1 − w) P₁α₁ − w P₂α₂‖² + λ₁‖w‖₁ + λ₂‖Dw‖₁,  0 ≤ w ≤ 1,  ‖αᵢ‖₀ ≤ Kᵢ

The squared error is a mean over the channels, which share the mask.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.methods.decomposition import fits
from gpuseg.ops import prox
from gpuseg.ops.cg import conjugate_gradients
from gpuseg.ops.grid import Grid

_RIDGE = 1e-3
# In place of the thesis's ρ₁: it keeps w where it is when both layers agree.
_HOLD = 100.0


class State(NamedTuple):
    """w, the two layers Pᵢαᵢ, and the split of Dw with its scaled dual."""

    mask: Tensor
    under: Tensor
    over: Tensor
    split: Tensor
    dual: Tensor
    error: Tensor


@dataclass(frozen=True)
class Problem:
    """`bases` and `keep` are Pᵢ as rows and Kᵢ, for the layer under and over. λ₁ is a map."""

    blocks: Tensor
    bases: tuple[Tensor, Tensor]
    keep: tuple[int, int]
    sparsity: Tensor
    variation: float
    binarize: bool

    @property
    def grid(self) -> Grid:
        return Grid.of(self.blocks)

    def start(self, mask: Tensor) -> State:
        split = self.grid.gradient(mask)
        return State(
            mask, self.blocks, self.blocks, split, torch.zeros_like(split), mask.new_ones(len(mask))
        )

    def layer(self, which: int, share: Tensor, rest: Tensor) -> Tensor:
        """Equation 4.12 with a ridge, then the top-K projection: fit `share` · Pα to x − `rest`."""
        basis, share = self.bases[which], share.flatten(1)
        wanted = (self.blocks - rest).flatten(2) / share.clamp(min=1e-3)[:, None]
        coefficients = fits.refit(wanted, basis, share.square(), _RIDGE)
        if self.keep[which] < len(basis):
            sizes = coefficients.detach().square().sum(1, keepdim=True)
            coefficients = coefficients * torch.zeros_like(sizes).scatter(
                2, sizes.topk(self.keep[which]).indices, 1
            )
        return (coefficients @ basis).view(self.blocks.shape)


def step(state: State, problem: Problem) -> State:
    """One iteration of Algorithm 2. On 0 ≤ w ≤ 1, ‖w‖₁ is linear and needs no split."""
    grid, w = problem.grid, state.mask
    under = problem.layer(0, 1 - w, w * state.over)
    over = problem.layer(1, w, (1 - w) * under)

    contrast, penalty = over - under, 2 * problem.variation + 1e-3
    hold = _HOLD
    diagonal = contrast.square().mean(1, keepdim=True) + hold
    right = (
        (contrast * (problem.blocks - under)).mean(1, keepdim=True) - problem.sparsity + hold * w
    )
    mask = conjugate_gradients(
        lambda v: diagonal * v + penalty * grid.adjoint(grid.gradient(v)),
        right + penalty * grid.adjoint(state.split - state.dual),
        precondition=lambda residual: residual / (diagonal + 4 * penalty),
        start=w,
        tol=0,
        max_iter=2,
    ).state.solution.clamp(0, 1)
    if problem.binarize:
        mask = (mask > 0.5).to(mask)

    edges = grid.gradient(mask) + state.dual
    split = prox.soft_threshold(edges, problem.variation / penalty)
    error = (mask - w).detach().abs().flatten(1).mean(1)
    return State(mask, under, over, split, edges - split, error)
