"""The matting Laplacian L, with no matrix (He, Sun and Tang, 2010).

αᵀLα is the error of fitting α, in each 3×3 window, by an affine function of the colours.
"""

import itertools

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core.lazy import lazy

_PAIRS = tuple(itertools.combinations_with_replacement(range(3), 2))
# Where each entry of a symmetric 3×3 matrix lies among `_PAIRS`.
_ENTRIES = (0, 1, 2, 1, 3, 4, 2, 4, 5)
# This share of a window's variance is added to the ridge, or float32 could not hold the inverse.
CONDITION = 1e-5


def _windows(image: Tensor) -> Tensor:
    """The sum over each whole 3×3 window."""
    rows = image[..., :-2, :] + image[..., 1:-1, :] + image[..., 2:, :]
    return rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]


def _spread(values: Tensor) -> Tensor:
    """At each pixel, the sum over the windows that hold it."""
    return _windows(functional.pad(values, (2, 2, 2, 2)))


class Laplacian:
    """For RGB `(B, 3, H, W)`, with rows only for the `unknown` pixels."""

    def __init__(self, colors: Tensor, unknown: Tensor, ridge: float) -> None:
        self._colors, self._unknown, self._ridge = colors, unknown, ridge

    def __call__(self, alpha: Tensor) -> Tensor:
        colors, (mean, inverse) = self._colors, self._statistics
        level = _windows(alpha) / 9
        shared = _windows(alpha * colors) / 9 - mean * level
        slope = (inverse * shared[:, None]).sum(2)
        fits = _spread(torch.cat([slope, level - (slope * mean).sum(1, keepdim=True)], 1))
        fit = (fits[:, :3] * colors).sum(1, keepdim=True) + fits[:, 3:]
        return (self._counts * alpha - fit) * self._unknown

    @lazy
    def _counts(self) -> Tensor:
        return _spread(torch.ones_like(self._colors[:1, :1, 2:, 2:]))

    @lazy
    def _statistics(self) -> tuple[Tensor, Tensor]:
        """Each window's mean colour, and the inverse of its covariance."""
        colors, (height, width) = self._colors, self._colors.shape[2:]
        mean = _windows(colors) / 9
        centred = [
            colors[..., y : y + height - 2, x : x + width - 2] - mean
            for y in range(3)
            for x in range(3)
        ]
        a, b, c, d, e, f = (
            torch.stack([x[:, i] * x[:, j] for x in centred]).mean(0) for i, j in _PAIRS
        )
        ridge = self._ridge + CONDITION * (a + d + f)
        a, d, f = a + ridge, d + ridge, f + ridge
        # By Cholesky's factor, since the determinant of so flat a matrix is lost in rounding.
        first, second = b / a, c / a
        middle = (d - first * b).clamp(min=self._ridge)
        third = (e - first * c) / middle
        last = (f - second * c - third * third * middle).clamp(min=self._ridge)
        corner = first * third - second
        entries = (
            1 / a + first**2 / middle + corner**2 / last, -first / middle - corner * third / last,
            corner / last, 1 / middle + third**2 / last, -third / last, 1 / last,
        )  # fmt: skip
        return mean, torch.stack([entries[x] for x in _ENTRIES], 1).unflatten(1, (3, 3))
