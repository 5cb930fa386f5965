"""What files of bare, named arrays share."""

import math

import numpy as np

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.image.raster import Raster
from gpuseg.io.content import Request, paged, raster_of


def select_variable(shapes: dict[str, tuple[int, ...]], request: Request) -> str:
    """The name of the requested array, or else of the only one that is more than a vector."""
    name = request.variable
    if name is None:
        name = _only_picture(shapes)
    if name is None or name not in shapes:
        listing = ", ".join(f"{key} {shape}" for key, shape in shapes.items())
        raise InputError(
            f"it holds {listing or 'no arrays of numbers'}; name one with variable=, "
            "or as FILE:NAME on the command line"
        )
    request.admit(*shapes[name])
    return name


def _only_picture(shapes: dict[str, tuple[int, ...]]) -> str | None:
    pictures = [name for name, shape in shapes.items() if math.prod(shape) > max(shape, default=1)]
    return pictures[0] if len(pictures) == 1 else None


def as_raster(array: Array, request: Request, *, page_axis: int) -> Raster:
    """An array as a picture or a stack. Pages lie along axis 0 in NumPy, and −1 in MATLAB."""
    if not 2 <= array.ndim <= 4 or array.size == 0:
        raise InputError(f"it has shape {array.shape}; a picture is (H,W) or (H,W,C)")
    if not _is_one_picture(array, request):
        stack = np.moveaxis(array, page_axis, 0)
        return paged(stack, request.settle(len(stack), f"{len(stack)} pages, in {array.shape}"))
    request.one_page()
    if array.ndim == 3 and array.shape[-1] > 4:
        end = "first" if page_axis == 0 else "last"
        request.notes.append(
            f"read as (H,W,C) = {array.shape}; --pages takes the {end} axis as depth, time or channels"
        )
    return raster_of(array, "YXC")


def _is_one_picture(array: Array, request: Request) -> bool:
    if array.ndim == 2:
        return True
    if array.ndim == 4 or request.pages is not None:
        return False
    # Labels and scribbles have at most the four channels of RGBA, so more are slices.
    return array.shape[-1] <= 4 or request.view == "picture"
