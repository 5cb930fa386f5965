"""Closed-form matting: minimise αᵀLα + w ‖α − guess‖² over the unknown pixels of a trimap."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.lazy import lazy
from gpuseg.core.loop import Outcome
from gpuseg.core.random import Generator
from gpuseg.methods.matting.fused import BandLaplacian, GridLaplacian
from gpuseg.methods.matting.laplacian import Laplacian
from gpuseg.ops.cg import Operator, Search, conjugate_gradients
from gpuseg.runtime import backend
from gpuseg_kernels.matting import MATTING, MATTING_ON_GRID, MattingKernels

_WINDOW_SIDE = 3


@dataclass(frozen=True, eq=False)
class Trimap:
    """Where α is 1 and where it is 0, each bool `(B, 1, H, W)`. It is unknown elsewhere."""

    foreground: Tensor
    background: Tensor

    @lazy
    def known(self) -> Tensor:
        return self.foreground | self.background


class Settings(NamedTuple):
    """ε of the paper, the weight w of the guess, and when CG stops."""

    ridge: float
    guess_weight: float
    tol: float
    max_iter: int


class Matte(NamedTuple):
    """α `(B, 1, H, W)`, and for each sample whether CG met its tolerance and the steps it took."""

    alpha: Tensor
    converged: Tensor
    iterations: Tensor


def solve(colors: Tensor, trimap: Trimap, guess: Tensor, settings: Settings) -> Matte:
    """α for RGB `(B, 3, H, W)`, by CG from `guess`."""
    start = trimap.foreground.to(colors).where(trimap.known, guess).contiguous()
    if min(colors.shape[2:]) < _WINDOW_SIDE:
        converged = start.new_ones(len(start), dtype=torch.bool)
        iterations = start.new_zeros(len(start), dtype=torch.int64)
        return Matte(start, converged, iterations)
    if kernels := backend.kernels(MATTING, colors):
        return _solve_in_band(colors, trimap, start, settings, kernels)
    return _solve_on_grid(colors, trimap, start, settings)


def _solve_on_grid(colors: Tensor, trimap: Trimap, start: Tensor, settings: Settings) -> Matte:
    unknown = ~trimap.known
    laplacian: Operator
    if kernels := backend.kernels(MATTING_ON_GRID, colors):
        laplacian = fused = GridLaplacian(colors, unknown, settings.ridge, kernels)
        system: Operator = functools.partial(fused, weight=settings.guess_weight)
    else:
        laplacian = Laplacian(colors, unknown, settings.ridge)
        system = _shifted(laplacian, settings.guess_weight)
    right = -laplacian(trimap.foreground.to(colors))
    outcome = _minimize(system, right, start * unknown, settings)
    alpha = start.where(trimap.known, outcome.state.solution.clamp(0, 1))
    return Matte(alpha, outcome.converged, outcome.iterations)


def _solve_in_band(
    colors: Tensor, trimap: Trimap, alpha: Tensor, settings: Settings, kernels: MattingKernels
) -> Matte:
    """The same for one sample at a time, on its unknown pixels alone. `alpha` is overwritten."""
    converged, iterations = [], []
    for index, sample in enumerate(alpha.split(1)):
        unknown = ~trimap.known[index, None]
        laplacian = BandLaplacian(colors[index, None], unknown, settings.ridge, kernels)
        right = -laplacian.of_picture(trimap.foreground[index, None].to(colors))
        flat = sample.view(1, 1, -1)
        system = _shifted(laplacian, settings.guess_weight)
        outcome = _minimize(system, right, flat[..., laplacian.places], settings)
        flat[..., laplacian.places] = outcome.state.solution.clamp(0, 1)
        converged.append(outcome.converged)
        iterations.append(outcome.iterations)
    return Matte(alpha, torch.cat(converged), torch.cat(iterations))


def _shifted(laplacian: Operator, weight: float) -> Operator:
    return lambda alpha: laplacian(alpha).add_(alpha, alpha=weight)


def _minimize(
    system: Operator, right: Tensor, guess: Tensor, settings: Settings
) -> Outcome[Search]:
    """Solve (L + w) α = right + w guess, where `system` is L + w."""
    return conjugate_gradients(
        system,
        right.add(guess, alpha=settings.guess_weight),
        precondition=None,
        start=guess,
        tol=settings.tol,
        max_iter=settings.max_iter,
    )


@backend.probe(MATTING_ON_GRID)
def _probe(generator: Generator) -> list[Tensor]:
    colors, guess = generator.uniform(2, 3, 4, 5), generator.uniform(2, 1, 4, 5)
    return [solve(colors, Trimap(guess > 0.8, guess < 0.2), guess, Settings(0.01, 0.1, 0, 1)).alpha]
