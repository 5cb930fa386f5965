"""The matting Laplacian L, with no matrix (He, Sun and Tang, 2010).

αᵀLα is the error of fitting α, in each 3×3 window, by an affine function of the colours.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core.lazy import lazy
from gpuseg.methods.matting import defaults

_WINDOW_PIXELS = 9


class _Symmetric(NamedTuple):
    """A symmetric 3×3 matrix over red, green and blue, for each window."""

    rr: Tensor
    rg: Tensor
    rb: Tensor
    gg: Tensor
    gb: Tensor
    bb: Tensor

    def dense(self) -> Tensor:
        """`(B, 3, 3, h, w)`."""
        rr, rg, rb, gg, gb, bb = self
        return torch.stack([rr, rg, rb, rg, gg, gb, rb, gb, bb], 1).unflatten(1, (3, 3))


class Laplacian:
    """For RGB `(B, 3, H, W)`, with rows only for the `unknown` pixels."""

    def __init__(self, colors: Tensor, unknown: Tensor, ridge: float) -> None:
        self._colors = colors
        self._unknown = unknown
        self._ridge = ridge

    def __call__(self, alpha: Tensor) -> Tensor:
        """L α: at each pixel, the sum over its windows of α less that window's fit."""
        colors, mean_color = self._colors, self._mean_color
        mean_alpha = _window_means(alpha)
        covariance = _window_means(alpha * colors) - mean_color * mean_alpha
        slope = (self._inverse_covariance * covariance[:, None]).sum(2)
        offset = mean_alpha - (slope * mean_color).sum(1, keepdim=True)

        slopes, offsets = _sums_at_pixels(torch.cat([slope, offset], 1)).split(3, 1)
        fits = (slopes * colors).sum(1, keepdim=True) + offsets
        return (self._window_counts * alpha - fits) * self._unknown

    @lazy
    def _window_counts(self) -> Tensor:
        """How many windows hold each pixel."""
        return _sums_at_pixels(torch.ones_like(self._colors[:1, :1, 2:, 2:]))

    @lazy
    def _mean_color(self) -> Tensor:
        return _window_means(self._colors)

    @lazy
    def _inverse_covariance(self) -> Tensor:
        return _ridge_inverse(_covariance(self._colors, self._mean_color), self._ridge).dense()


def _window_sums(image: Tensor) -> Tensor:
    """The sum over each whole 3×3 window."""
    rows = image[..., :-2, :] + image[..., 1:-1, :] + image[..., 2:, :]
    return rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]


def _window_means(image: Tensor) -> Tensor:
    return _window_sums(image) / _WINDOW_PIXELS


def _sums_at_pixels(per_window: Tensor) -> Tensor:
    """At each pixel, the sum over the windows that hold it."""
    return _window_sums(functional.pad(per_window, (2, 2, 2, 2)))


def _covariance(colors: Tensor, mean: Tensor) -> _Symmetric:
    """That of the colours in each window."""
    height, width = mean.shape[2:]
    offsets = itertools.product(range(3), repeat=2)
    centered = [colors[..., y : y + height, x : x + width] - mean for y, x in offsets]

    def entry(first: int, second: int) -> Tensor:
        return torch.stack([pixel[:, first] * pixel[:, second] for pixel in centered]).mean(0)

    pairs = itertools.combinations_with_replacement(range(3), 2)
    return _Symmetric(*itertools.starmap(entry, pairs))


def _ridge_inverse(matrix: _Symmetric, ridge: float) -> _Symmetric:
    """(matrix + ridge)⁻¹ by its factors LDLᵀ. The determinant of so flat a matrix is lost in rounding."""
    shift = ridge + defaults.RELATIVE_RIDGE * (matrix.rr + matrix.gg + matrix.bb)
    d1 = matrix.rr + shift
    l21 = matrix.rg / d1
    l31 = matrix.rb / d1
    d2 = (matrix.gg + shift - l21 * matrix.rg).clamp(min=ridge)
    l32 = (matrix.gb - l21 * matrix.rb) / d2
    d3 = (matrix.bb + shift - l31 * matrix.rb - l32 * l32 * d2).clamp(min=ridge)

    # The entries of L⁻¹ below its diagonal are −l21, −l32 and this one.
    corner = l21 * l32 - l31
    return _Symmetric(
        rr=1 / d1 + l21**2 / d2 + corner**2 / d3,
        rg=-l21 / d2 - corner * l32 / d3,
        rb=corner / d3,
        gg=1 / d2 + l32**2 / d3,
        gb=-l32 / d3,
        bb=1 / d3,
    )
