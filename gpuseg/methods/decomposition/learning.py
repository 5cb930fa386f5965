"""`learn_subspace`: chapter 3's subspace learning from patches that hold outliers."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.loop import freezing, iterate
from gpuseg.image.inputs import as_scaled
from gpuseg.image.raster import ImageLike
from gpuseg.methods.decomposition import bases, fits
from gpuseg.ops import prox
from gpuseg.ops.grid import Grid
from gpuseg.ops.spectrum import Spectrum
from gpuseg.runtime.precision import full_precision
from gpuseg.scribbles.maps import numbers_in

# The thresholds start this many times too high, so that the largest outliers go first.
_FIRST_SLACK, _SLACK_DECAY = 64.0, 0.85


class State(NamedTuple):
    """P as rows `(1, K, S)`, and the outliers `(1, N, S)`."""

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
    """Learn the few patterns that backgrounds are made of, though text or flaws lie over them.

    Minimises Σ ½‖x − Pα − s‖² + λ₁/2 ‖∇Pα‖² + λ₂‖s‖₁ + λ₃ Σ ‖column of s‖₂ with P orthonormal.
    Parameters refer to patches whose black is 0 and whose white is 1.

    Args:
        patches: `(N, h, w)` or `(N, 1, h, w)`, or signals `(N, n)`. Those with masked values are left out.
        atoms: The dimension of the subspace.
        smoothness: λ₁. Higher gives smoother atoms. The thesis has 0.5.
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
    for name, value in (("smoothness", smoothness), ("sparsity", sparsity), ("grouping", grouping)):
        checks.number(name, value, least=0)
    raw, missing = numbers_in("patches", patches)
    if missing is not None:  # A patch with a gap is left out.
        raw = raw[~missing.flatten(1).any(1)]
    raw = raw[:, 0] if raw.ndim == 4 and raw.shape[1] == 1 else raw
    if raw.ndim not in (2, 3):
        raise InputError(
            f"patches must be grey, (N, h, w), or signals (N, n); got {tuple(raw.shape)}"
        )
    data = as_scaled("patches", raw.flatten(1), guess="nothing", black_and_white=True)
    # A subspace passes through 0, so negative values must not be shifted.
    x = data.in_units(data.data)[0].detach() / data.span[0]
    count = checks.integer("atoms", atoms, most=min(x.shape[1:]))
    shape = (raw.shape[1], raw.shape[2] if raw.ndim == 3 else 1)
    grid = Grid(shape, False, (1.0, 1.0))
    spectrum = Spectrum(grid, x)

    def coefficients_of(state: State) -> Tensor:
        edges = grid.gradient(state.atoms.unflatten(2, shape)).transpose(1, 2).flatten(2)
        system = torch.eye(count).to(x) + smoothness * edges @ edges.mT
        return (x - state.outliers) @ state.atoms.mT @ torch.linalg.inv_ex(system).inverse

    def step(state: State) -> State:
        """Equations 3.6, 3.7 with a signed threshold, and 3.9 for all columns at once."""
        coefficients = coefficients_of(state)
        residual = (x - coefficients @ state.atoms).unflatten(2, shape)
        outliers = prox.l2(
            prox.soft_threshold(residual, sparsity * state.slack), grouping * state.slack, 2
        ).flatten(2)
        # Scaled first, so that the ridge of the inverse does not starve the weakest atoms.
        loads = torch.nn.functional.normalize(coefficients.mT, dim=2)
        fitted = fits.pseudo_inverse(loads).mT @ (x - outliers)
        fitted = spectrum.divide(
            fitted.unflatten(2, shape), 1 + smoothness * spectrum.laplacian
        ).flatten(2)
        found = torch.linalg.qr((fitted + 1e-6 * state.atoms).mT).Q.mT
        turned = (found - found @ state.atoms.mT @ state.atoms).norm(dim=2).amax(1)
        return State(
            found, outliers, (state.slack * _SLACK_DECAY).clamp(min=1), turned + (state.slack > 1)
        )

    one = x.new_ones(1)
    first = State(
        bases.rows("dct", count, shape, x)[None], torch.zeros_like(x), _FIRST_SLACK * one, one
    )
    state, converged, iterations = iterate(
        freezing(step), first, tol=tol, max_iter=max_iter, name="learn_subspace"
    )
    loads = coefficients_of(state)[0]
    ordered = torch.linalg.eigh(loads.T @ loads).eigenvectors.flip(1).T @ state.atoms[0]
    ordered = ordered * ordered.gather(1, ordered.abs().argmax(1, keepdim=True)).sign()
    return bases.Subspace(
        atoms=ordered.view(count, *raw.shape[1:]), converged=converged[0], iterations=iterations[0]
    )
