"""Distances from marked pixels."""

import math

import torch
from torch import Tensor
from torch.nn import functional

_CELLS = 1 << 14


def distance_to(marked: Tensor) -> Tensor:
    """Roughly how far each pixel of bool `(B, K, *space)` is from a true one, as float32.

    The unit is the picture's mean side. The exact transform is taken on a grid of at most some
    16,000 cells and enlarged. A channel with nothing marked is 10 everywhere.
    """
    shape, dims = marked.shape[2:], marked.ndim - 2
    side = math.prod(shape) ** (1 / dims)
    cell = max(1.0, side / _CELLS ** (1 / dims))
    coarse = [min(math.ceil(length / cell), 512) for length in shape]
    pool = functional.adaptive_max_pool2d if dims == 2 else functional.adaptive_max_pool3d
    squared = 100 * (1 - pool(marked.float(), coarse))
    for axis, (length, cells) in enumerate(zip(shape, coarse, strict=True), 2):
        places = torch.arange(cells, device=marked.device) * (length / cells / side)
        steps = (places[:, None] - places).square()
        squared = (squared.movedim(axis, -1)[..., None, :] + steps).amin(-1).movedim(-1, axis)
    return functional.interpolate(
        squared.sqrt(), shape, mode="bilinear" if dims == 2 else "trilinear"
    )
