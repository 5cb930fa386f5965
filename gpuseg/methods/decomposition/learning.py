"""`learn_subspace`: chapter 3's subspace learning from patches that hold outliers."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.loop import freezing, iterate
from gpuseg.image.inputs import as_scaled
from gpuseg.image.raster import ImageLike
from gpuseg.methods.decomposition import bases, defaults, fits
from gpuseg.ops import prox
from gpuseg.ops.grid import Grid
from gpuseg.ops.indexing import indexed
from gpuseg.ops.spectrum import Spectrum
from gpuseg.runtime.precision import full_precision
from gpuseg.scribbles.maps import numbers_in

# This much of the last atoms is added to the new, so that an unused atom keeps its direction.
_RANK_GUARD = 1e-6


class Problem(NamedTuple):
    """The patches `(1, N, S)`, their grid and its spectrum, and λ₁, λ₂ and λ₃."""

    patches: Tensor
    grid: Grid
    spectrum: Spectrum
    smoothness: float
    sparsity: float
    grouping: float


class State(NamedTuple):
    """P as rows `(1, K, S)`, the outliers `(1, N, S)`, and the factor on the thresholds."""

    atoms: Tensor
    outliers: Tensor
    slack: Tensor
    error: Tensor


@full_precision
def learn_subspace(
    patches: ImageLike,
    atoms: int,
    *,
    smoothness: float = 0.0,
    sparsity: float = 1 / 255,
    grouping: float = 2 / 255,
    tol: float = 1e-3,
    max_iter: int = 500,
) -> bases.Subspace:
    """Learn the few patterns that backgrounds consist of, though text or flaws lie over them.

    Minimises Σ ½‖x − Pα − s‖² + λ₁/2 ‖∇Pα‖² + λ₂‖s‖₁ + λ₃ Σ ‖column of s‖₂ with P orthonormal.
    Parameters refer to patches whose black is 0 and whose white is 1.

    Args:
        patches: `(N, h, w)` or `(N, 1, h, w)`, or signals `(N, n)`. Those with masked values are left out.
        atoms: The dimension of the subspace.
        smoothness: λ₁. Higher gives smoother atoms. Minaee (2018) has 0.5.
        sparsity: λ₂. Set it near the noise: what is further from the subspace is an outlier.
        grouping: λ₃. Higher favours outliers that are connected.
        tol: Stop when a step turns the subspace by less than this.
        max_iter: The most steps to take.

    Examples:
        >>> import gpuseg, torch
        >>> ramps = torch.linspace(0, 1, 20)[:, None, None] * torch.linspace(0, 1, 8).expand(8, 8)
        >>> gpuseg.learn_subspace(ramps, 1).atoms.shape
        torch.Size([1, 8, 8])
    """
    checks.stopping(tol, max_iter)
    checks.number("smoothness", smoothness, least=0)
    checks.number("sparsity", sparsity, least=0)
    checks.number("grouping", grouping, least=0)
    raw = _complete_patches(patches)
    scaled = as_scaled("patches", raw.flatten(1), guess="nothing", black_and_white=True)
    # A subspace passes through 0, so negative values must not be shifted.
    values = scaled.in_units(scaled.data)[0].detach() / scaled.span[0]
    count = checks.integer("atoms", atoms, most=min(values.shape[1:]))

    width = raw.shape[2] if raw.ndim == 3 else 1
    shape = (raw.shape[1], width)
    grid = Grid(shape, False, (1.0, 1.0))
    problem = Problem(values, grid, Spectrum(grid, values), smoothness, sparsity, grouping)
    state, converged, iterations = iterate(
        freezing(functools.partial(step, problem=problem)),
        _initial_state(values, count, shape),
        tol=tol,
        max_iter=max_iter,
        name="learn_subspace",
    )
    return bases.Subspace(
        atoms=_ordered_by_use(state, problem).view(count, *raw.shape[1:]),
        converged=converged[0],
        iterations=iterations[0],
    )


def step(state: State, problem: Problem) -> State:
    """One round of alternating minimisation: α, then s, then P."""
    coefficients = _coefficients(state, problem)
    outliers = _outliers(state, problem, coefficients)
    atoms = _atoms(state, problem, coefficients, outliers)
    rotation = (atoms - atoms @ state.atoms.mT @ state.atoms).norm(dim=2).amax(1)
    slack = (state.slack * defaults.LEARNING_SLACK_DECAY).clamp(min=1)
    # The stop test must fail while the thresholds are still too high.
    is_relaxed = state.slack > 1
    return State(atoms, outliers, slack, rotation + is_relaxed)


def _coefficients(state: State, problem: Problem) -> Tensor:
    """Equation 3.6."""
    patches, grid = problem.patches, problem.grid
    edges = grid.gradient(state.atoms.unflatten(2, grid.shape)).transpose(1, 2).flatten(2)
    system = torch.eye(state.atoms.shape[1]).to(patches) + problem.smoothness * edges @ edges.mT
    return (patches - state.outliers) @ state.atoms.mT @ torch.linalg.inv_ex(system).inverse


def _outliers(state: State, problem: Problem, coefficients: Tensor) -> Tensor:
    """Equation 3.7, with a signed threshold so that dark text is an outlier too."""
    residual = (problem.patches - coefficients @ state.atoms).unflatten(2, problem.grid.shape)
    sparse = prox.soft_threshold(residual, problem.sparsity * state.slack)
    return prox.l2(sparse, problem.grouping * state.slack, 2).flatten(2)


def _atoms(state: State, problem: Problem, coefficients: Tensor, outliers: Tensor) -> Tensor:
    """Equation 3.9 for all columns at once, and then an orthonormal basis of them."""
    # Scaled first, so that the ridge of the inverse does not suppress the weakest atoms.
    loadings = functional.normalize(coefficients.mT, dim=2)
    fitted = fits.pseudo_inverse(loadings).mT @ (problem.patches - outliers)
    damping = 1 + problem.smoothness * problem.spectrum.laplacian
    smooth = problem.spectrum.divide(fitted.unflatten(2, problem.grid.shape), damping).flatten(2)
    return torch.linalg.qr((smooth + _RANK_GUARD * state.atoms).mT).Q.mT


def _initial_state(patches: Tensor, count: int, shape: tuple[int, int]) -> State:
    one = patches.new_ones(1)
    return State(
        atoms=bases.rows("dct", count, shape, patches)[None],
        outliers=torch.zeros_like(patches),
        slack=defaults.LEARNING_FIRST_SLACK * one,
        error=one,
    )


def _ordered_by_use(state: State, problem: Problem) -> Tensor:
    """The subspace's principal axes, each signed so that its largest entry is positive."""
    coefficients = _coefficients(state, problem)[0]
    rotation = torch.linalg.eigh(coefficients.T @ coefficients).eigenvectors.flip(1)
    atoms = rotation.T @ state.atoms[0]
    largest = atoms.gather(1, atoms.abs().argmax(1, keepdim=True))
    return atoms * largest.sign()


def _complete_patches(patches: ImageLike) -> Tensor:
    """`(N, h, w)` or `(N, n)`, without the patches that have missing data."""
    raw, missing = numbers_in("patches", patches)
    if missing is not None:
        raw = indexed(raw, ~missing.flatten(1).any(1))
    if raw.ndim == 4 and raw.shape[1] == 1:
        raw = raw[:, 0]
    if raw.ndim not in (2, 3):
        raise InputError(
            f"patches must be grey, (N, h, w), or signals (N, n); got {tuple(raw.shape)}"
        )
    return raw
