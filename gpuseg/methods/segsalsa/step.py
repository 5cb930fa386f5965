"""The definition of SegSALSA: min Σ −log(pᵀz) + Σ weight·‖∇z‖ over z in the simplex, by ADMM.

There are three splits where the paper has four, because the data term and the plane Σz = 1 have a
closed-form proximal map together. The state holds the paper's ν, the points that the maps are
applied to. Each split u = prox(ν) and its scaled dual d = u − ν follow from that.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.lazy import lazy
from gpuseg.core.tensors import per_sample_view
from gpuseg.methods.segsalsa import defaults
from gpuseg.ops import prox
from gpuseg.ops.grid import Grid
from gpuseg.ops.spectrum import Spectrum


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


class Progress(NamedTuple):
    """The fields of a `State` that have one value a sample."""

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
            field=field.clone(),
            fit=field.clone(),
            positive=field.clone(),
            edges=edges,
            penalty=penalty,
            rescale=ones,
            steps=torch.zeros_like(penalty),
            error=ones,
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
        """The proximal map of −log(pᵀz) on the plane.

        This is equation 18, with the factor of 4 that the printed form lacks under its root.
        """
        on_plane = values + (1 - values.sum(1, keepdim=True)) / values.shape[1]
        # The likelihood pᵀz is the positive root of t² − 2·half·t − offset.
        half = (self.probabilities * on_plane).sum(1, keepdim=True) / 2
        offset = beta * self.spread
        root = prox.safe_sqrt(half.square() + offset)
        # The second form is the first without its cancellation.
        likelihood = torch.where(half > 0, half + root, offset / (root + half.abs()))
        return torch.addcmul(on_plane, beta / likelihood.clamp(min=1e-12), self._direction)

    def positive(self, values: Tensor) -> Tensor:
        """The projection on z ≥ 0, and at a fixed pixel on its class."""
        if self.fixed is None:
            return values.clamp(min=0)
        classes = torch.arange(values.shape[1], device=values.device)
        spatial_axes = [1] * len(self.grid.shape)
        one_hot = self.fixed == classes.view(-1, *spatial_axes)
        return torch.where(self.fixed < 0, values.clamp(min=0), one_hot.to(values.dtype))

    def shrink(self, edges: Tensor, beta: Tensor) -> Tensor:
        """The proximal map of vector TV, which couples all axes and classes (equation 20)."""
        threshold = self.weight * beta / defaults.STIFFNESS
        return prox.l2(edges, threshold[:, None], (1, 2))

    def feasible(self, field: Tensor) -> Tensor:
        """An iterate, which is only near the simplex, moved onto it."""
        field = self.positive(field)
        return field / field.sum(1, keepdim=True).clamp(min=1e-12)


def step(state: State, problem: Problem) -> State:
    """One ADMM iteration (Bioucas-Dias et al., Figure 2), starting at its proximal maps."""
    beta = per_sample_view(1 / state.penalty, state.field)

    # u = prox(ν), and d = u − ν. A scaled dual changes with the penalty.
    points = state.fit, state.positive, state.edges
    splits = [
        problem.fit(state.fit, beta),
        problem.positive(state.positive),
        problem.shrink(state.edges, beta),
    ]
    duals = [
        (split - point) * per_sample_view(state.rescale, split)
        for split, point in zip(splits, points, strict=True)
    ]

    # z is the least-squares fit of Gz = (z, z, ∇z) to u + d.
    targets = [split + dual for split, dual in zip(splits, duals, strict=True)]
    field = _least_squares(problem, *targets)

    # ν = Gz − d, over-relaxed.
    mapped = field, field, problem.grid.gradient(field)
    residuals = [value - split for value, split in zip(mapped, splits, strict=True)]
    fit, positive, edges = (
        torch.add(split - dual, residual, alpha=defaults.RELAXATION)
        for split, dual, residual in zip(splits, duals, residuals, strict=True)
    )

    progress = _balance(state, _total_energy(*residuals), prox.energy(field - state.field))
    return State(field, fit, positive, edges, *progress)


def _least_squares(problem: Problem, fit: Tensor, positive: Tensor, edges: Tensor) -> Tensor:
    """The z that minimises ‖z − fit‖² + ‖z − positive‖² + stiffness · ‖∇z − edges‖²."""
    right = fit + positive + defaults.STIFFNESS * problem.grid.adjoint(edges)
    return problem.spectrum.divide(right, 2 + defaults.STIFFNESS * problem.spectrum.laplacian)


def _total_energy(fit: Tensor, positive: Tensor, edges: Tensor) -> Tensor:
    return prox.energy(fit) + prox.energy(positive) + prox.energy(edges)


def _balance(state: State, infeasibility: Tensor, change: Tensor) -> Progress:
    """Residual balancing (Boyd et al., equation 3.13), from two squared norms."""
    pixels = state.field.shape[2:].numel()
    penalty = state.penalty / state.rescale
    primal = (infeasibility / pixels).sqrt()
    dual = penalty.detach() * (change / pixels).sqrt()

    steps = state.steps + 1
    is_due = (steps % defaults.BALANCE_EVERY == 0) & (steps <= defaults.BALANCE_UNTIL)
    double = is_due & (primal > defaults.IMBALANCE * dual)
    halve = is_due & (dual > defaults.IMBALANCE * primal)
    rescale = torch.ones_like(penalty).masked_fill(double, 0.5).masked_fill(halve, 2)
    return Progress(penalty, rescale, steps, error=torch.maximum(primal, dual))
