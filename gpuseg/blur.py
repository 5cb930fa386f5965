"""Kernels for the `blur=` argument of `smooth` and `sat`. Each sums to 1."""

import math

import torch
from torch import Tensor

from gpuseg.core import checks

__all__ = ["box", "gaussian", "motion"]


def box(size: int, *, dims: int = 2) -> Tensor:
    """The mean over `size` pixels on each of `dims` axes.

    >>> box(2).tolist()
    [[0.25, 0.25], [0.25, 0.25]]
    """
    size, dims = checks.integer("size", size), checks.integer("dims", dims, least=2, most=3)
    return torch.full((size,) * dims, size**-dims)


def gaussian(sigma: float, *, dims: int = 2) -> Tensor:
    """A Gaussian with a standard deviation of `sigma` pixels, cut at 4 `sigma`.

    >>> gaussian(1.0).shape
    torch.Size([9, 9])
    """
    sigma, dims = checks.number("sigma", sigma), checks.integer("dims", dims, least=2, most=3)
    radius = math.ceil(4 * sigma)
    line = torch.softmax(-0.5 * (torch.arange(-radius, radius + 1) / sigma) ** 2, 0)
    square = line[:, None] * line
    return square if dims == 2 else square[..., None] * line


def motion(length: float, *, angle: float = 0.0) -> Tensor:
    """A straight smear of `length` pixels, `angle` degrees anticlockwise from the horizontal.

    A pixel's weight falls from 1 on the line to 0 at a distance of one pixel.

    >>> motion(5).shape
    torch.Size([1, 5])
    """
    half = (checks.number("length", length, least=1) - 1) / 2
    radians = math.radians(checks.number("angle", angle, least=-360, most=360))
    cos, sin = math.cos(radians), math.sin(radians)
    rows, columns = (math.ceil(abs(half * part) - 1e-9) for part in (sin, cos))
    y = torch.arange(rows, -rows - 1, -1.0)[:, None]
    x = torch.arange(-columns, columns + 1.0)
    past_end = ((x * cos + y * sin).abs() - half).clamp(min=0)
    weights = (1 - torch.hypot(y * cos - x * sin, past_end)).clamp(min=0)
    return weights / weights.sum()
