"""The choice among chapter 2's fits, and the smooth background that a picture's blocks add up to."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.methods.decomposition import bases, defaults, fits


class Fit(NamedTuple):
    """For each block: its coefficients, whether the fit converged, and the steps that it took."""

    coefficients: Tensor
    converged: Tensor
    iterations: Tensor


class SmoothModel(NamedTuple):
    """The smooth background of a batch, and how each sample's fits went.

    Attributes:
        background: In grey levels.
        textless: True in the blocks in which a shortcut found no text.
    """

    background: Tensor
    textless: Tensor
    converged: Tensor
    iterations: Tensor

    def cropped(self, height: int, width: int) -> "SmoothModel":
        return self._replace(
            background=self.background[..., :height, :width],
            textless=self.textless[..., :height, :width],
        )


@dataclass(frozen=True, kw_only=True)
class Fitting:
    """How to fit one block. `samples` is the most pixels along its side that the fit uses."""

    method: fits.Method
    basis: bases.Basis
    atoms: int
    block: int
    threshold: float
    samples: int
    seed: int
    tol: float
    max_iter: int

    def stride(self, side: int) -> int:
        """The distance between the sampled pixels of a block."""
        return -(-side // self.samples)

    def rows(self, side: int, like: Tensor) -> Tensor:
        """The basis for a square block. A small one gets fewer atoms."""
        count = min(self.atoms, side**2 // defaults.PIXELS_PER_ATOM)
        return bases.rows(self.basis, max(1, count), (side, side), like)

    def fit(self, values: Tensor, basis: Tensor, side: int) -> Fit:
        """Fit blocks `(N, side²)`."""
        if self.method == "lsf":
            return _in_one_step(fits.least_squares(values, basis))
        if self.method == "ransac":
            return _in_one_step(fits.ransac(values, basis, self.threshold, self.seed))
        if self.method == "lad":
            problem = fits.least_deviation(values, basis)
        else:
            problem = fits.sparse_decomposition(values, basis, (side, side))
        outcome = fits.minimize(problem, tol=self.tol, max_iter=self.max_iter)
        return Fit(outcome.state.coefficients, outcome.converged, outcome.iterations)

    def inliers(self, values: Tensor, basis: Tensor, fit: Fit) -> Tensor:
        """The pixels that `fit` explains."""
        return (values - fit.coefficients @ basis).abs() < self.threshold


def _in_one_step(coefficients: Tensor) -> Fit:
    iterations = coefficients.new_ones(len(coefficients), dtype=torch.int64)
    return Fit(coefficients, iterations > 0, iterations)
