"""The definition of SegSALSA: min Σ −log(pᵀz) + Σ weight·‖∇z‖ over z in the simplex, by ADMM.

There are three splits where the paper has four, because the data term and the plane Σz = 1 have a
closed-form proximal map together. The state keeps the paper's ν, the points that the maps are
applied to. Each split u = prox(ν) and its scaled dual d = u − ν follow from that.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.lazy import lazy
from gpuseg.core.tensors import per_sample_view
from gpuseg.ops import prox
from gpuseg.ops.grid import Grid
from gpuseg.ops.spectrum import Spectrum

# Over-relaxation (Eckstein and Bertsekas): anything below 2 converges.
RELAXATION = 1.6
# The penalty on the gradient's split, as a multiple of the penalty on the other two. Higher
# spreads regions sooner, but is slower to honour a lone marked pixel.
STIFFNESS = 4.0
# The penalty is doubled or halved when one residual is this many times the other. That is
# tried only now and then, and not for ever, because each change unsettles the iteration.
IMBALANCE = 4.0
BALANCE_EVERY, BALANCE_UNTIL = 10, 200


class State(NamedTuple):
    """z, and ν of each split. `rescale` is the last penalty over the next."""

    field: Tensor
    fit: Tensor
    positive: Tensor
    edges: Tensor
    penalty: Tensor
    rescale: Tensor
    steps: Tensor
    error: Tensor


@dataclass(frozen=True)
class Problem:
    """Probabilities `(B, K, *space)` that sum to 1, and the weight of TV, `(B, 1, *space)`.

    `fixed` `(B, 1, *space)` is the class that a pixel must have, or −1.
    """

    probabilities: Tensor
    weight: Tensor
    spectrum: Spectrum
    fixed: Tensor | None = None

    @property
    def grid(self) -> Grid:
        return self.spectrum.grid

    def start(self, field: Tensor, penalty: Tensor) -> State:
        """Every split at `field`."""
        ones = torch.ones_like(penalty)
        edges = self.grid.gradient(field)
        return State(
            field.clone(), field.clone(), field.clone(), edges, penalty, ones, 0 * ones, ones
        )

    @lazy
    def _direction(self) -> Tensor:
        """p within the plane Σz = 1."""
        return self.probabilities - 1 / self.probabilities.shape[1]

    @lazy
    def spread(self) -> Tensor:
        """How far p is from uniform, squared."""
        return self._direction.square().sum(1, keepdim=True)

    def fit(self, values: Tensor, beta: Tensor) -> Tensor:
        """The proximal map of −log(pᵀz) on the plane: equation 18, with its lost factor of 4."""
        values = values + (1 - values.sum(1, keepdim=True)) / values.shape[1]
        half = (self.probabilities * values).sum(1, keepdim=True) / 2
        push = beta * self.spread
        root = prox.safe_sqrt(half.square() + push)
        # The second form is the first without its cancellation.
        likelihood = torch.where(half > 0, half + root, push / (root + half.abs()))
        return torch.addcmul(values, beta / likelihood.clamp(min=1e-12), self._direction)

    def positive(self, values: Tensor) -> Tensor:
        """The projection on z ≥ 0, and at a fixed pixel on its class."""
        if self.fixed is None:
            return values.clamp(min=0)
        classes = torch.arange(values.shape[1], device=values.device)
        chosen = self.fixed == classes.view(-1, *[1] * len(self.grid.shape))
        return torch.where(self.fixed < 0, values.clamp(min=0), chosen.to(values.dtype))

    def shrink(self, edges: Tensor, beta: Tensor) -> Tensor:
        """The proximal map of vector TV, which couples all axes and classes (equation 20)."""
        return prox.l2(edges, (self.weight * beta / STIFFNESS)[:, None], (1, 2))

    def feasible(self, field: Tensor) -> Tensor:
        """An iterate, which is only near the simplex, moved onto it."""
        field = self.positive(field)
        return field / field.sum(1, keepdim=True).clamp(min=1e-12)


def step(state: State, problem: Problem) -> State:
    """One ADMM iteration (Bioucas-Dias et al., Figure 2), starting at its proximal maps."""
    grid, spectrum = problem.grid, problem.spectrum
    beta = per_sample_view(1 / state.penalty, state.field)

    points = state.fit, state.positive, state.edges
    splits = (
        problem.fit(state.fit, beta),
        problem.positive(state.positive),
        problem.shrink(state.edges, beta),
    )
    duals = [
        (u - nu) * per_sample_view(state.rescale, u) for u, nu in zip(splits, points, strict=True)
    ]

    fit, positive, edges = (u + d for u, d in zip(splits, duals, strict=True))
    right = fit + positive + STIFFNESS * grid.adjoint(edges)
    field = spectrum.divide(right, 2 + STIFFNESS * spectrum.laplacian)

    gaps = [seen - u for seen, u in zip((field, field, grid.gradient(field)), splits, strict=True)]
    fit, positive, edges = (
        torch.add(u - d, gap, alpha=RELAXATION)
        for u, d, gap in zip(splits, duals, gaps, strict=True)
    )
    unmet = sum(map(prox.energy, gaps[1:]), prox.energy(gaps[0]))
    return State(
        field, fit, positive, edges, *_balance(state, unmet, prox.energy(field - state.field))
    )


def _balance(state: State, unmet: Tensor, change: Tensor) -> tuple[Tensor, ...]:
    """The last four fields of the next state, by residual balancing (Boyd et al., eq. 3.13)."""
    pixels = state.field.shape[2:].numel()
    penalty = state.penalty / state.rescale
    primal, dual = (unmet / pixels).sqrt(), penalty.detach() * (change / pixels).sqrt()
    steps = state.steps + 1
    due = (steps % BALANCE_EVERY == 0) & (steps <= BALANCE_UNTIL)
    double, halve = due & (primal > IMBALANCE * dual), due & (dual > IMBALANCE * primal)
    rescale = torch.ones_like(penalty).masked_fill(double, 0.5).masked_fill(halve, 2)
    return penalty, rescale, steps, torch.maximum(primal, dual)
