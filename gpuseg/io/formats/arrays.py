"""What files of bare, named arrays share."""

import math

import numpy as np

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.image.raster import Raster
from gpuseg.io.content import Request, paged, raster_of


def chosen(shapes: dict[str, tuple[int, ...]], request: Request) -> str:
    """The array that was named, or else the only one that is no mere list."""
    name = request.variable
    if name is None:
        pictures = [x for x, shape in shapes.items() if math.prod(shape) > max(shape, default=1)]
        name = pictures[0] if len(pictures) == 1 else None
    if name is None or name not in shapes:
        listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(
            f"it holds {listing or 'no arrays of numbers'}; name one with variable=, "
            "or as FILE:NAME on the command line"
        )
    request.admit(*shapes[name])
    return name


def arranged(array: Array, request: Request, page_axis: int) -> Raster:
    """Pages lie along the first axis in NumPy, and along the last in MATLAB."""
    if not 2 <= array.ndim <= 4 or array.size == 0:
        raise InputError(f"it has shape {array.shape}; a picture is (H,W) or (H,W,C)")
    is_plain = array.ndim == 2 or (array.ndim == 3 and request.pages is None)
    if is_plain and (array.ndim == 2 or array.shape[2] <= 4 or request.view == "picture"):
        request.one_page()
        if array.ndim == 3 and array.shape[2] > 4:
            request.notes.append(
                f"read as (H,W,C) = {array.shape}; --pages takes the "
                f"{'last' if page_axis else 'first'} axis as depth, time or channels"
            )
        return raster_of(array, "YXC")
    stack = np.moveaxis(array, page_axis, 0)
    return paged(stack, request.settle(len(stack), f"{len(stack)} pages, in {array.shape}"))
