"""Distances from marked pixels."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks, execution
from gpuseg.ops import defaults

# The most cells along one axis, which bounds the memory of the plain transform.
_LONGEST = 512
# In mean sides: the distance from marks that do not exist.
_FAR = 10


def coarse_distances(marked: Tensor) -> Tensor:
    """Roughly how far each cell of bool `(B, K, *space)` is from a true pixel, as float32.

    The unit is the picture's mean side. The exact transform is taken on a coarse grid.
    A channel with nothing marked is 10 everywhere.
    """
    shape, dims = marked.shape[2:], marked.ndim - 2
    side = math.prod(shape) ** (1 / dims)
    cell = max(1.0, side / defaults.DISTANCE_CELLS ** (1 / dims))
    coarse = [min(math.ceil(length / cell), _LONGEST) for length in shape]
    pool = functional.adaptive_max_pool2d if dims == 2 else functional.adaptive_max_pool3d
    pooled = pool(marked.float(), coarse).contiguous()
    if checks.readable(pooled) and not execution.is_queued(pooled):
        from scipy import ndimage

        steps = [length / cells / side for length, cells in zip(shape, coarse, strict=True)]
        for plane in pooled.flatten(0, 1).numpy():
            if plane.any():
                plane[:] = ndimage.distance_transform_edt(plane == 0, steps).clip(0, _FAR)
            else:
                plane[:] = _FAR
        return pooled
    squared = _FAR**2 * (1 - pooled)
    for axis, (length, cells) in enumerate(zip(shape, coarse, strict=True), 2):
        places = torch.arange(cells, device=marked.device) * (length / cells / side)
        squares = (places[:, None] - places).square()
        squared = (squared.movedim(axis, -1)[..., None, :] + squares).amin(-1).movedim(-1, axis)
    return squared.sqrt()
