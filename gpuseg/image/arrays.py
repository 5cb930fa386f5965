"""From whatever holds numbers to a tensor, and to where it declares that data are missing."""

import math
import os
from collections.abc import Mapping
from typing import Protocol

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from gpuseg.core.errors import InputError, warn
from gpuseg.core.tensors import Array
from gpuseg.image.axes import named_axes
from gpuseg.image.pillow import visible_pixels

# The attributes in which netCDF, rioxarray and others name the value for missing data.
_NODATA_ATTRIBUTES = ("_FillValue", "missing_value", "nodata", "nodatavals")
# A nodata value beyond this stands for the limit of a float type, which is written with all manner
# of rounding.
_FLOAT_LIMIT = 1e30


class ArrayLike(Protocol):
    """What `numpy.asarray` takes: Dask, xarray, zarr and h5py arrays among others."""

    def __array__(self) -> Array: ...


def tensor_and_mask(name: str, value: object) -> tuple[Tensor, Tensor | None]:
    """A real, dense tensor that may share memory with `value`, and where `value` is masked."""
    if isinstance(value, Tensor):
        if value.is_complex() or value.layout != torch.strided:
            raise InputError(f"{name} must be dense and real; got {value.layout}, {value.dtype}")
        return value, None
    array = _as_array(name, value)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers; got an array of {array.dtype}")
    array = _masked_as_declared(array, value)
    masked = _shared(np.ma.getmaskarray(array)) if np.ma.is_masked(array) else None
    return _shared(np.ma.getdata(array)), masked


def as_tensor(name: str, value: object) -> Tensor:
    """For an argument that cannot have missing values."""
    tensor, masked = tensor_and_mask(name, value)
    if masked is not None:
        warn(f"{name} cannot have missing data, so its masked values are used as they are stored")
    return tensor


def _as_array(name: str, value: object) -> Array:
    if isinstance(value, Image.Image):
        return visible_pixels(value)
    is_path = isinstance(value, str | bytes | os.PathLike)
    try:
        array = None if is_path else np.asanyarray(value)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} cannot be read by numpy.asarray: {error}") from error
    if array is None or (array.dtype == object and not isinstance(value, np.ndarray)):
        advice = "; read files with gpuseg.io" if is_path else ""
        raise InputError(
            f"{name} must be a tensor, a PIL image or something that numpy.asarray takes; "
            f"got {type(value).__name__}{advice}"
        )
    return array


def _masked_as_declared(array: Array, value: object) -> Array:
    """Masked where the attributes of an xarray, or of its like, say that data are missing."""
    declared = _nodata_values(getattr(value, "attrs", None))
    # Once xarray has decoded such values they are NaN, and the attribute is in `encoding`.
    if _nodata_values(getattr(value, "encoding", None)):
        declared.add(math.nan)
    if not declared or array.dtype == bool or np.ma.is_masked(array):
        return array
    is_nodata = np.logical_or.reduce([holds_nodata(array, nodata) for nodata in declared])
    axes = named_axes(value, array.ndim) or ""
    if "C" not in axes:
        return np.ma.masked_array(array, is_nodata)
    axis = axes.index("C")
    array, missing = find_missing(array, is_nodata, axis, (axes.index("Y"), axes.index("X")))
    return np.ma.masked_array(array, np.broadcast_to(np.expand_dims(missing, axis), array.shape))


def _nodata_values(attributes: object) -> set[float]:
    if not isinstance(attributes, Mapping):
        return set()
    entries = (np.ravel(attributes.get(name, ())) for name in _NODATA_ATTRIBUTES)
    return {float(number) for entry in entries if entry.dtype.kind in "iuf" for number in entry}


def holds_nodata(values: Array, nodata: float) -> Array:
    """Which values are `nodata`. NaN always is."""
    if math.isnan(nodata):
        return ~np.isfinite(values)
    if values.dtype.kind != "f":
        return values == nodata
    if abs(nodata) > _FLOAT_LIMIT:
        is_extreme = values < -_FLOAT_LIMIT if nodata < 0 else values > _FLOAT_LIMIT
        return is_extreme | np.isnan(values)
    return (values == values.dtype.type(nodata)) | np.isnan(values)


def missing_pixels(is_nodata: Array, values: Array, channel_axis: int) -> Array:
    """One channel is enough, except in 8 bits, where 0 and 255 are also parts of real colours."""
    if values.itemsize == 1:
        return np.asarray(is_nodata.all(channel_axis))
    return np.asarray(is_nodata.any(channel_axis))


def find_missing(
    values: Array, is_nodata: Array, channel_axis: int, plane_axes: tuple[int, int]
) -> tuple[Array, Array]:
    """The values, and which pixels are missing.

    A band that is all nodata in a plane, while others are not, is dead. It makes no pixel missing,
    and is 0 in a copy of the values.
    """
    is_empty = np.asarray(is_nodata.all(plane_axes, keepdims=True))
    is_dead = is_empty & ~is_empty.all(channel_axis, keepdims=True)
    if values.itemsize > 1 and is_dead.any():
        values = np.where(is_dead, values.dtype.type(0), values)
        is_nodata = is_nodata & ~is_dead
    return values, missing_pixels(is_nodata, values, channel_axis)


def _shared(array: Array) -> Tensor:
    native = array.dtype.newbyteorder("=") if array.itemsize <= 8 else np.dtype(np.float64)
    array = np.require(array, native, ["C", "W", "E"])
    # NumPy calls an axis of length 1 contiguous whatever its stride; torch refuses it.
    return torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)
