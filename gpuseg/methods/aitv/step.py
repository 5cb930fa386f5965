"""The definition of AITV smoothing: min λ·fit(Au, f) + μ/2 ‖∇u‖² + R(∇u), by ADMM."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from gpuseg.core.lazy import lazy
from gpuseg.core.tensors import per_sample_view
from gpuseg.methods.aitv import defaults
from gpuseg.ops import prox
from gpuseg.ops.cg import conjugate_gradients
from gpuseg.ops.convolution import Convolution
from gpuseg.ops.grid import Grid
from gpuseg.ops.spectrum import Spectrum

Noise: TypeAlias = Literal["gaussian", "impulse", "poisson"]
Shrinkage: TypeAlias = Literal["aitv", "tv", "half", "two_thirds"]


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
        """u = f, with w and the duals at zero."""
        batch, *rest = self.data.shape
        split = self.data.new_zeros(batch, len(self.grid.shape), *rest)
        fit = fit_dual = None
        if self.noise != "gaussian":
            fit = self.data.clone()
            fit_dual = torch.zeros_like(self.data)
        return State(
            image=self.data.clone(),
            split=split,
            dual=torch.zeros_like(split),
            penalty=penalty.clone(),
            fit=fit,
            fit_dual=fit_dual,
            error=self.data.new_ones(batch),
        )

    def blurred(self, image: Tensor) -> Tensor:
        """Au."""
        return image if self.blur is None else self.blur.apply(image)

    def _backproject(self, image: Tensor) -> Tensor:
        """Aᵀu."""
        return image if self.blur is None else self.blur.adjoint(image)

    @lazy
    def _backprojected_data(self) -> Tensor:
        return self._backproject(self.data)

    def data_term(self, state: State) -> tuple[Tensor, Tensor]:
        """The data's part of the u-update, weight/2 ‖Au − target‖², as the weight and Aᵀ target."""
        if state.fit is not None and state.fit_dual is not None:
            divisor = per_sample_view(-state.penalty, state.fit)
            target = torch.addcdiv(state.fit, state.fit_dual, divisor)
            return state.penalty, self._backproject(target)
        if self.blur is None:
            return self.fidelity, self.data
        return self.fidelity, self._backprojected_data

    def solve(self, right: Tensor, weight: Tensor, stiffness: Tensor, guess: Tensor) -> Tensor:
        """Solve (weight AᵀA + stiffness ∇ᵀ∇) u = right."""
        weight = per_sample_view(weight, right)
        stiffness = per_sample_view(stiffness, right)
        blur_power = 1 if self.blur is None else self.blur.power
        eigenvalues = weight * blur_power + stiffness * self.spectrum.laplacian
        if self.blur is None or self.blur.diagonal:
            return self.spectrum.divide(right, eigenvalues)

        def system(image: Tensor) -> Tensor:
            data_part = weight * self._backproject(self.blurred(image))
            return data_part + stiffness * self.grid.adjoint(self.grid.gradient(image))

        outcome = conjugate_gradients(
            system,
            right,
            precondition=lambda residual: self.spectrum.divide(residual, eigenvalues),
            start=guess,
            tol=0,
            max_iter=defaults.CG_STEPS,
        )
        return outcome.state.solution

    def shrink(self, edges: Tensor, beta: Tensor) -> Tensor:
        """The proximal map of the regulariser."""
        if self.weight is not None:
            beta = beta * self.weight[:, None]
        if self.shrinkage == "aitv":
            return prox.l1_minus_l2(edges, beta, per_sample_view(self.alpha, edges))
        if self.shrinkage == "tv":
            return prox.l2(edges, beta)
        if self.shrinkage == "half":
            return prox.l2_half(edges, beta)
        return prox.l2_two_thirds(edges, beta)

    def refit(self, values: Tensor, beta: Tensor) -> Tensor:
        """The proximal map of the data term, for Poisson or impulse noise."""
        if self.noise == "poisson":
            return prox.poisson(values, beta, self.data)
        return self.data + prox.soft_threshold(values - self.data, beta)

    def next_penalty(self, penalty: Tensor) -> Tensor:
        """δ ← σδ, up to a cap."""
        return (penalty * self.growth).minimum(defaults.PENALTY_CAP * self.fidelity)


def step(state: State, problem: Problem) -> State:
    """One ADMM iteration (Bui et al., Algorithm 2)."""
    grid = problem.grid
    penalty = per_sample_view(state.penalty, state.split)

    # u solves (λAᵀA + (μ + δ)∇ᵀ∇) u = λAᵀf + ∇ᵀ(δw − z).
    weight, target = problem.data_term(state)
    split_term = grid.adjoint(penalty * state.split - state.dual)
    right = torch.addcmul(split_term, per_sample_view(weight, target), target)
    image = problem.solve(right, weight, problem.smoothness + state.penalty, state.image)

    # w = prox(∇u + z/δ), and z ← z + δ(∇u − w).
    edges = grid.gradient(image)
    split = problem.shrink(edges + state.dual / penalty, 1 / penalty)
    residual = edges - split
    dual = state.dual + penalty * residual
    infeasibility = prox.energy(residual)

    # The same two updates for the split of a data term that is not quadratic.
    fit = fit_dual = None
    if state.fit_dual is not None:
        blurred = problem.blurred(image)
        fit_penalty = per_sample_view(weight, image)
        beta = per_sample_view(problem.fidelity, image) / fit_penalty
        fit = problem.refit(blurred + state.fit_dual / fit_penalty, beta)
        fit_dual = state.fit_dual + fit_penalty * (blurred - fit)
        infeasibility = infeasibility + prox.energy(blurred - fit)

    error = _relative_error(prox.energy(image - state.image), infeasibility, prox.energy(image))
    return State(image, split, dual, problem.next_penalty(state.penalty), fit, fit_dual, error)


def _relative_error(change: Tensor, infeasibility: Tensor, size: Tensor) -> Tensor:
    """The paper's ‖Δu‖ / ‖u‖, or the constraints' residual if larger, all from squared norms.

    The change alone can be tiny in the first steps, while the splits are still zero.
    """
    return (torch.maximum(change, infeasibility) / size.clamp(min=1e-12)).sqrt()
