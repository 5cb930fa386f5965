"""From whatever holds numbers to a tensor."""

import os
from typing import Protocol

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from gpuseg.core.errors import InputError, warn
from gpuseg.core.tensors import Array
from gpuseg.image.pillow import visible_pixels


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


def _shared(array: Array) -> Tensor:
    native = array.dtype.newbyteorder("=") if array.itemsize <= 8 else np.dtype(np.float64)
    array = np.require(array, native, ["C", "W", "E"])
    # NumPy calls an axis of length 1 contiguous whatever its stride; torch refuses it.
    return torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)
