"""Weights that make borders cheap along the edges of a guide picture."""

import torch
from torch import Tensor

from gpuseg.methods.segsalsa import defaults
from gpuseg.ops import filters, nodata
from gpuseg.ops.grid import Grid

# Bounds the memory that a guide with many channels takes.
_CHANNELS_AT_ONCE = 16


def edge_strength(guide: Tensor, grid: Grid) -> Tensor:
    """The squared gradient of the slightly blurred `guide`, over all its channels."""
    strength = torch.zeros_like(guide[:, :1])
    for channels in guide.split(_CHANNELS_AT_ONCE, 1):
        edges = grid.gradient(filters.gaussian(channels, defaults.GUIDE_BLUR))
        strength = strength + edges.square().sum((1, 2))[:, None]
    return strength


def edge_weights(
    guide: Tensor,
    grid: Grid,
    sensitivity: float | Tensor,
    usual: Tensor | None = None,
    *,
    valid: Tensor | None = None,
) -> Tensor:
    """1 where `guide` is flat, and falling as its `edge_strength` rises against the `usual` one.

    By default that is its mean. A tile is given the mean of the whole picture.
    """
    strength = edge_strength(guide, grid)
    if usual is None:
        usual = nodata.mean(strength, valid)
    relative = strength / usual.clamp(min=1e-10)
    floor = defaults.MIN_EDGE_WEIGHT
    return floor + (1 - floor) * torch.exp(-sensitivity * relative)
