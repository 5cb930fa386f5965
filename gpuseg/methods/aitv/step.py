"""The definition of AITV smoothing: min λ·fit(Au, f) + μ/2 ‖∇u‖² + R(∇u), by ADMM."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from gpuseg.core.lazy import lazy
from gpuseg.core.loop import Advance
from gpuseg.core.tensors import per_sample_view
from gpuseg.ops import prox
from gpuseg.ops.cg import conjugate_gradients
from gpuseg.ops.convolution import Convolution
from gpuseg.ops.grid import Grid
from gpuseg.ops.spectrum import Spectrum

Noise: TypeAlias = Literal["gaussian", "impulse", "poisson"]
Shrinkage: TypeAlias = Literal["aitv", "tv", "half", "two_thirds"]

# The penalty stops growing at this multiple of the fidelity. The iterates have long stood still by
# then, and beyond it rounding in δw would swamp the data.
PENALTY_CAP = 1e4
# Warm-started CG steps of one u-update, for a blur that the cosine transform leaves undiagonal.
_CG_STEPS = 2


class State(NamedTuple):
    """u, w ≈ ∇u, z and δ of the paper. Other noise than Gaussian adds `fit` ≈ Au and its dual."""

    image: Tensor
    split: Tensor
    dual: Tensor
    penalty: Tensor
    fit: Tensor | None
    fit_dual: Tensor | None
    error: Tensor


@dataclass(frozen=True)
class Problem:
    """A batch `(B, C, *space)` scaled to 0–1, with `(B,)` values of λ, μ and α.

    `weight` `(B, 1 or C, *space)` multiplies the regulariser at each pixel.
    """

    data: Tensor
    spectrum: Spectrum
    fidelity: Tensor
    smoothness: Tensor
    alpha: Tensor
    growth: float
    shrinkage: Shrinkage = "aitv"
    noise: Noise = "gaussian"
    blur: Convolution | None = None
    weight: Tensor | None = None

    @property
    def grid(self) -> Grid:
        return self.spectrum.grid

    def start(self, penalty: Tensor) -> State:
        """u = f, with the splits and duals at rest."""
        batch, *rest = self.data.shape
        split = self.data.new_zeros(batch, len(self.grid.shape), *rest)
        fit = fit_dual = None
        if self.noise != "gaussian":
            fit, fit_dual = self.data.clone(), torch.zeros_like(self.data)
        return State(
            self.data.clone(), split, torch.zeros_like(split), penalty.clone(),
            fit, fit_dual, self.data.new_ones(batch),
        )  # fmt: skip

    def blurred(self, image: Tensor) -> Tensor:
        return self.blur.apply(image) if self.blur else image

    @lazy
    def _backprojected(self) -> Tensor:
        assert self.blur
        return self.blur.adjoint(self.data)

    def anchor(self, state: State) -> tuple[Tensor, Tensor]:
        """The data's part of the u-update, weight/2 ‖Au − target‖², as the weight and Aᵀ target."""
        if state.fit is None or state.fit_dual is None:
            return self.fidelity, self._backprojected if self.blur else self.data
        weight = state.penalty
        target = torch.addcdiv(state.fit, state.fit_dual, per_sample_view(-weight, state.fit))
        return weight, self.blur.adjoint(target) if self.blur else target

    def solve(self, right: Tensor, weight: Tensor, stiffness: Tensor, guess: Tensor) -> Tensor:
        """Solve (weight AᵀA + stiffness ∇ᵀ∇) u = right."""
        weight, stiffness = per_sample_view(weight, right), per_sample_view(stiffness, right)
        blur, grid = self.blur, self.grid
        eigenvalues = weight * (blur.power if blur else 1) + stiffness * self.spectrum.laplacian
        if blur is None or blur.diagonal:
            return self.spectrum.divide(right, eigenvalues)
        return conjugate_gradients(
            lambda u: (
                weight * blur.adjoint(blur.apply(u)) + stiffness * grid.adjoint(grid.gradient(u))
            ),
            right,
            precondition=lambda residual: self.spectrum.divide(residual, eigenvalues),
            start=guess,
            tol=0,
            max_iter=_CG_STEPS,
        ).state.solution

    def shrink(self, edges: Tensor, beta: Tensor) -> Tensor:
        """The proximal map of the regulariser."""
        if self.weight is not None:
            beta = beta * self.weight[:, None]
        if self.shrinkage == "aitv":
            return prox.l1_minus_l2(edges, beta, per_sample_view(self.alpha, edges))
        if self.shrinkage == "tv":
            return prox.l2(edges, beta)
        return (prox.l2_half if self.shrinkage == "half" else prox.l2_two_thirds)(edges, beta)

    def refit(self, values: Tensor, beta: Tensor) -> Tensor:
        """The proximal map of the data term."""
        if self.noise == "poisson":
            return prox.poisson(values, beta, self.data)
        return self.data + prox.soft_threshold(values - self.data, beta)

    def grown(self, penalty: Tensor) -> Tensor:
        return (penalty * self.growth).minimum(PENALTY_CAP * self.fidelity)


def step(state: State, problem: Problem) -> State:
    """One ADMM iteration (Bui et al., Algorithm 2)."""
    grid, penalty = problem.grid, per_sample_view(state.penalty, state.split)

    weight, target = problem.anchor(state)
    pull = grid.adjoint(penalty * state.split - state.dual)
    right = torch.addcmul(pull, per_sample_view(weight, target), target)
    image = problem.solve(right, weight, problem.smoothness + state.penalty, state.image)

    edges = grid.gradient(image)
    split = problem.shrink(edges + state.dual / penalty, 1 / penalty)
    gap = edges - split
    dual = state.dual + penalty * gap
    unmet = prox.energy(gap)

    fit = fit_dual = None
    if state.fit_dual is not None:
        blurred, rho = problem.blurred(image), per_sample_view(weight, image)
        beta = per_sample_view(problem.fidelity, image) / rho
        fit = problem.refit(blurred + state.fit_dual / rho, beta)
        fit_dual = state.fit_dual + rho * (blurred - fit)
        unmet = unmet + prox.energy(blurred - fit)

    error = _relative_error(prox.energy(image - state.image), unmet, prox.energy(image))
    return State(image, split, dual, problem.grown(state.penalty), fit, fit_dual, error)


def round_gaps(
    advance: Advance[State], start: State, problem: Problem, valid: Tensor | None
) -> tuple[Advance[State], State]:
    """The step and the start of the problem that has no terms between valid and missing pixels.

    On such an edge w = ∇u and z = −μ∇u. Its part of the u-update is then (μ + δ)/2 ‖∇u − ∇u_old‖²,
    which vanishes as the iterates settle, and the transform still solves that update.
    """
    if valid is None:
        return advance, start
    cut = problem.grid.gradient(valid.to(problem.data)) != 0
    slope = per_sample_view(-problem.smoothness, start.split)

    def released(state: State) -> State:
        edges = problem.grid.gradient(state.image)
        split, dual = edges.where(cut, state.split), (slope * edges).where(cut, state.dual)
        return state._replace(split=split.contiguous(), dual=dual.contiguous())

    return lambda state, running: released(advance(state, running)), released(start)


def _relative_error(change: Tensor, unmet: Tensor, size: Tensor) -> Tensor:
    """The paper's ‖Δu‖ / ‖u‖, or the constraints' residual if larger, all from squared norms.

    The change alone can be tiny in the first steps, while the splits are still zero.
    """
    return (torch.maximum(change, unmet) / size.clamp(min=1e-12)).sqrt()
