"""Which axis is which: as the user names them, or as is usual for the kind of container."""

import torch
from PIL import Image
from torch import Tensor

from gpuseg.core.errors import InputError
from gpuseg.core.notes import record_and_warn

# A picture seldom has more channels than RGBA, or so few rows or columns.
_FEW_CHANNELS = 4
_OF_TENSORS = {2: "YX", 3: "CYX", 4: "BCYX", 5: "BCZYX"}
_OF_ARRAYS = {2: "YX", 3: "YXC"}
# The usual names of xarray's dimensions.
_DIMENSIONS = {
    name: letter
    for letter, names in {
        "B": "b batch", "T": "t time", "C": "c channel channels band bands wavelength", "Z": "z depth",
        "Y": "y row lat latitude", "X": "x col column lon longitude",
    }.items()
    for name in names.split()
}  # fmt: skip


def checked_axes(axes: object, shape: torch.Size) -> str:
    letters = axes.upper() if isinstance(axes, str) else ""
    if not _are_axes(letters):
        raise InputError(
            "axes must be letters from B, T, C, Z, Y and X, with Y and X among them and none "
            f"twice; got {axes!r}"
        )
    if len(letters) != len(shape):
        raise InputError(
            f"axes {axes!r} names {len(letters)} axes, but the values have shape {tuple(shape)}"
        )
    return letters


def usual_axes(name: str, value: object, size: torch.Size) -> str:
    """By the kind of container, with a warning where the shape speaks against that."""
    shape = tuple(size)
    if named := named_axes(value, len(shape)):
        return named
    if isinstance(value, Tensor):
        return _tensor_axes(name, shape)
    if len(shape) == 3 and not isinstance(value, Image.Image):
        _warn_unless_channels_last(name, shape)
    if len(shape) not in _OF_ARRAYS:
        message = _wrong_shape(name, "an array", shape)
        if example := {4: "ZYXC", 5: "BCZYX"}.get(len(shape)):
            message += f"; name its axes, as in gpuseg.Raster(array, {example!r})"
        raise InputError(message)
    return _OF_ARRAYS[len(shape)]


def _are_axes(letters: str) -> bool:
    is_distinct = len(set(letters)) == len(letters)
    return is_distinct and {"Y", "X"} <= set(letters) <= set("BTCZYX")


def named_axes(value: object, count: int) -> str | None:
    """From the dimensions of an xarray, if all have usual names."""
    dims = getattr(value, "dims", None)
    if not isinstance(dims, tuple) or len(dims) != count:
        return None
    letters = "".join(_DIMENSIONS.get(str(dim).lower(), "?") for dim in dims)
    return letters if _are_axes(letters) else None


def _tensor_axes(name: str, shape: tuple[int, ...]) -> str:
    if len(shape) not in _OF_TENSORS:
        raise InputError(_wrong_shape(name, "a tensor", shape))
    axes = _OF_TENSORS[len(shape)]
    if "C" in axes and shape[-1] <= _FEW_CHANNELS < shape[axes.index("C")]:
        record_and_warn(
            "axes",
            f"{name} is a tensor of shape {shape}, read in the axis order (C,H,W); if it has its "
            f"channels last, pass gpuseg.Raster(tensor, {axes.replace('C', '') + 'C'!r})",
        )
    return axes


def _warn_unless_channels_last(name: str, shape: tuple[int, ...]) -> None:
    height, width, bands = shape
    if bands <= _FEW_CHANNELS:
        return
    # A square picture with many bands is an ordinary hyperspectral cube.
    is_square_cube = height == width != bands
    is_deep = 4 * bands > 3 * min(height, width) and not is_square_cube
    if height <= _FEW_CHANNELS or is_deep:
        record_and_warn(
            "axes",
            f"{name} is an array of shape {shape}, read in the axis order (H,W,C); say which it "
            "is: gpuseg.Raster(array, 'CYX') for channels first, gpuseg.Raster(array, 'ZYX') "
            "for a volume, or gpuseg.Raster(array, 'YXC')",
        )


def _wrong_shape(name: str, kind: str, shape: tuple[int, ...]) -> str:
    return (
        f"{name} must be a tensor (H,W), (C,H,W), (B,C,H,W) or (B,C,D,H,W), or an array (H,W) "
        f"or (H,W,C); got {kind} of shape {shape}"
    )
