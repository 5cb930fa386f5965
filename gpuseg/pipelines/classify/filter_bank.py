"""The filters that describe a pixel: its colour or spectrum, its texture, shape and surroundings."""

import itertools

import torch
from torch import Tensor

from gpuseg.ops import filters, prox
from gpuseg.ops.grid import Grid
from gpuseg.pipelines.classify import defaults


def color_and_texture(guide: Tensor) -> Tensor:
    """`guide` at several scales, and the roughness of its first channel."""
    scales = defaults.PHOTO_SCALES if guide.shape[1] <= 3 else defaults.CUBE_SCALES
    parts = []
    for sigma, gain in scales.items():
        blurred = filters.gaussian(guide, sigma) if sigma else guide
        parts.append(gain * blurred)
    detail = (guide[:, :1] - filters.gaussian(guide[:, :1], defaults.DETAIL_SIGMA)).square()
    for sigma, gain in defaults.TEXTURE_SCALES.items():
        parts.append(gain * prox.safe_sqrt(filters.gaussian(detail, sigma)))
    return torch.cat(parts, 1)


def shape(guide: Tensor, grid: Grid) -> Tensor:
    """Blobs and ridges of the first channel, at several scales, in the voxel's proportions."""
    parts: list[Tensor] = []
    for sigma in defaults.SHAPE_SIGMAS:
        parts += _hessian_invariants(guide[:, :1], sigma, grid)
    return torch.cat(parts, 1)


def context(guide: Tensor, grid: Grid) -> Tensor:
    """The wide surroundings in the first three channels."""
    sigmas = defaults.CONTEXT_SIGMAS
    parts = [filters.gaussian(guide[:, :3], sigma, scales=grid.scales) for sigma in sigmas]
    return torch.cat(parts, 1)


def _hessian_invariants(channel: Tensor, sigma: float, grid: Grid) -> tuple[Tensor, Tensor]:
    """The trace, which finds blobs, and the norm of the traceless part, which finds ridges and sheets.

    Neither changes when the picture is turned.
    """
    blurred = filters.gaussian(channel, sigma, scales=grid.scales)
    steps = {axis: sigma * scale for axis, scale in zip(grid.axes, grid.scales, strict=True)}
    diagonal = [filters.second_difference(blurred, axis) * steps[axis] ** 2 for axis in grid.axes]
    trace = sum(diagonal[1:], diagonal[0])
    traceless = (torch.stack(diagonal) - trace / len(diagonal)).square_().sum(0)
    for first, second in itertools.combinations(grid.axes, 2):
        mixed = filters.central_difference(filters.central_difference(blurred, first), second)
        traceless = traceless + 2 * (mixed * steps[first] * steps[second]) ** 2
    return trace, prox.safe_sqrt(2 * traceless)
