"""The linear solves of an iteration, in which each solution is near the last."""

import math

import torch
from torch import Tensor

from gpuseg.core.lazy import lazy
from gpuseg.ops.grid import Grid, as_volume
from gpuseg.ops.screened_poisson import Solver, solver_for
from gpuseg.runtime import backend
from gpuseg_kernels.relaxation import RELAXATION

# Sweeps leave at most this share of the distance from the last solution to the next.
_ERROR_SHARE = 1e-3
# Beyond this many half sweeps, the exact solve is the faster.
_MOST_SWEEPS = 36


class WarmSolver:
    """Solves (weight + stiffness ∇ᵀ∇) u = b, by sweeps where those are faster than transforms.

    For each solve, write b into the first columns of what `pose` returns, and then call `solve`.
    With `is_exact`, as a backward pass needs, it never sweeps.
    """

    def __init__(self, grid: Grid, like: Tensor, *, is_exact: bool) -> None:
        self._grid = grid
        self._like = like.new_empty(()).expand(like.shape)
        may_sweep = like.ndim == 4 and like.dtype == torch.float32 and not grid.periodic
        self._kernels = backend.kernels(RELAXATION, like) if may_sweep and not is_exact else None
        if self._kernels is None:
            self.exact  # noqa: B018 - chosen now, under the caller's back end

    @lazy
    def exact(self) -> Solver:
        return solver_for(self._grid, self._like)

    @lazy
    def _right(self) -> Tensor:
        return self._like.new_empty(self._like.shape)

    @lazy
    def _swept(self) -> Tensor:
        return self._like.new_empty(self._like.shape)

    def pose(self, weight: Tensor, stiffness: Tensor) -> Tensor:
        """Set each sample's coefficients. Returns the place for b, `(B, C, D, H, ≥W)`."""
        self._system = weight, stiffness
        self._sweeps: list[int] = []
        if self._kernels:
            pairs = zip(weight.tolist(), stiffness.tolist(), strict=True)
            self._sweeps = [self._sweeps_for(*pair) for pair in pairs]
        return as_volume(self._right) if any(self._sweeps) else self.exact.buffer

    def solve(self, guess: Tensor) -> Tensor:
        """Returns u, shaped as the place for b."""
        if self._kernels is None or not any(self._sweeps):
            self.exact.solve(*self._system)
            return self.exact.buffer
        if all(self._sweeps):
            solution = as_volume(self._swept)
        else:
            # Each sample goes its own way, so that it does not depend on its batch.
            solution = self.exact.buffer
            solution[..., : guess.shape[-1]] = as_volume(self._right)
            self.exact.solve(*self._system)
        along, across = (scale**2 for scale in self._grid.scales)
        sweeps = torch.tensor(self._sweeps, device=guess.device)
        self._kernels.relax(
            self._right, guess, *self._system, along, across, sweeps, solution[:, :, 0]
        )
        return solution

    def _sweeps_for(self, weight: float, stiffness: float) -> int:
        """0 if there would be too many."""
        coupling = 2 * stiffness * sum(scale**2 for scale in self._grid.scales)
        if not (weight > 0 and 0 < coupling < math.inf):
            return 0
        # The error falls as one over a Chebyshev polynomial at 1 / (Jacobi's spectral radius).
        rate = math.acosh(1 + weight / coupling)
        if rate * _MOST_SWEEPS < math.acosh(1 / _ERROR_SHARE):
            return 0
        return 1 + math.ceil(math.acosh(1 / _ERROR_SHARE) / rate)
