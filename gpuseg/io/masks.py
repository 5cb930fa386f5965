"""Another tool's mask, soft mask or trimap of one object."""

from pathlib import Path

import torch
from torch import Tensor

from gpuseg.core.errors import InputError
from gpuseg.image.raster import Raster
from gpuseg.io.alignment import aligned
from gpuseg.io.content import Request
from gpuseg.io.formats import decode


def read_mask(path: Path, picture: Raster, max_values: int) -> Tensor:
    """`(H, W)`, from black off the object to white on it. Of a cut-out, that is its opacity."""
    raster = aligned(decode(path, Request(max_values=max_values, view="paint")), picture, [])
    if raster.axes != "CYX" or len(raster.values) > 4:
        raise InputError(
            f"{path} is no mask of one picture: it has the shape {tuple(raster.values.shape)}"
        )
    values = raster.values if raster.values.is_floating_point() else raster.values.to(torch.int32)
    if len(values) in (2, 4):
        colors, opacity = values[:-1], values[-1]
        if opacity.min() < opacity.max():
            return opacity
        values = colors
    if (values == values[:1]).all():
        return values[0]
    # A palette's colours: class 0 is the background, and all others are the object.
    numbers = decode(path, Request(max_values=max_values, view="numbers"))
    if len(numbers.values) > 1:
        return values.amax(0) > values.max() / 2
    return aligned(numbers, picture, []).values[0] > 0
