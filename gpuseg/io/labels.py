"""Label maps in files: each pixel's value is its label, and −1 is missing data."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from gpuseg.core.errors import InputError, warn
from gpuseg.core.tensors import Array
from gpuseg.image.raster import ImageLike, Raster, batch_of
from gpuseg.io.content import MAX_VALUES, Request
from gpuseg.io.formats import decode, describe, nifti, nrrd, png_writer, tiff
from gpuseg.io.geometry import Geometry
from gpuseg.ops import nodata
from gpuseg.scribbles.maps import numbers_in
from gpuseg.scribbles.numbering import single_channel
from gpuseg.storage.files import PathLike, reading, writing

# The formats that hold an affine matrix.
_PLACED_SUFFIXES = (".nii", ".nii.gz", ".nrrd")
LABEL_SUFFIXES = (".png", ".tif", ".tiff", ".npy", *_PLACED_SUFFIXES)
_NO_GEOMETRY = Geometry(format="none")
# Only the header of `like` is read, so its size needs no real limit.
_HEADER_ONLY_MAX_VALUES = 1 << 40


def read_labels(
    path: PathLike, *, variable: str | None = None, max_values: int = MAX_VALUES
) -> Tensor:
    """A label map as int64 `(H,W)` or `(D,H,W)`, with −1 where the file declares no data.

    A palette picture gives its indices, not its colours. In a JPEG the values that compression has
    strayed from are restored, with a warning.
    """
    raster = decode(path, Request(variable=variable, max_values=max_values, view="numbers"))
    with reading(path):
        return labels_of(raster, str(path))


def channels_last(raster: Raster) -> Array:
    return np.moveaxis(raster.values.numpy(), raster.axes.index("C"), -1)


def labels_of(raster: Raster, name: str) -> Tensor:
    """The labels in what `decode` found in the file of that `name`."""
    numbers = single_channel(channels_last(raster))
    if numbers is None:
        raise InputError(
            f"it holds colours, or has the shape {tuple(raster.values.shape)}; "
            "labels are one number a pixel"
        )
    if raster.geometry is not None and raster.geometry.lossy and numbers.ndim == 2:
        numbers = _restored(numbers, name)
    if raster.valid is not None:
        numbers = np.where(raster.valid.numpy(), numbers, np.int8(nodata.MISSING))
    if numbers.dtype.kind == "f" and (numbers % 1 != 0).any():
        raise InputError("it holds fractions or NaN; labels are whole numbers")
    return torch.from_numpy(numbers.astype(np.int64))


def _restored(numbers: Array, name: str) -> Array:
    """The flat levels that lossy compression has blurred."""
    from gpuseg.scribbles.flat_colors import flat_colors

    index, colors = flat_colors(numbers[..., None])
    levels = colors[:, 0]
    restored = levels[index]
    if (restored == numbers).all():
        return numbers
    warn(f"{name} is compressed with loss; its values were restored to {sorted(levels.tolist())}")
    return restored


def compact(labels: Tensor) -> Tensor:
    """On the CPU, and in one or two bytes each if they fit."""
    if labels.dtype == torch.bool:
        return labels.cpu()
    low, high = map(int, labels.aminmax())
    if low >= 0 and high < 2**8:
        return labels.to(torch.uint8).cpu()
    if low >= -(2**15) and high < 2**15:
        return labels.to(torch.int16).cpu()
    return labels.to(torch.int64).cpu()


def write_labels(
    path: PathLike, labels: ImageLike, *, like: PathLike | Raster | None = None
) -> None:
    """Save labels exactly, as PNG, TIFF, `.npy`, NIfTI or NRRD by the suffix.

    A PNG is a palette picture whose pixel values are the labels, or 16-bit grey past 255. A bool
    mask is written as 0 and 255. −1 is missing data: nodata in a TIFF, and transparent in a PNG.

    Args:
        path: Where to write.
        labels: `(H,W)`, or but for a PNG `(D,H,W)`. A `like` with time and depth allows both.
        like: The `Raster` or the file that was segmented. The labels get its axes, its spacing and
            its place in the world, as far as their format holds those; and a `Raster`'s nodata.
    """
    name = Path(path).name.lower()
    if not name.endswith(LABEL_SUFFIXES):
        raise InputError(
            f"cannot write labels to {path}: end the name in one of {', '.join(LABEL_SUFFIXES)}, "
            "which keep them exact"
        )
    if like is None and isinstance(labels, Raster):
        like = labels
    values, missing = numbers_in("labels", labels)
    geometry = _geometry(like, name)
    _check_labels(values, geometry, is_png=name.endswith(".png"))
    array = values.numpy(force=True)
    valid = None if missing is None else ~missing.numpy(force=True)
    if isinstance(like, Raster):
        _check_size(array, like)
        valid = _valid_in_both(valid, like, array.shape)
    _save(path, array, valid, geometry)


def _geometry(like: PathLike | Raster | None, name: str) -> Geometry:
    """The geometry to write to the file of that `name`."""
    if isinstance(like, Raster):
        return _raster_geometry(like, name)
    if like is None or name.endswith((".png", ".npy")):
        return _NO_GEOMETRY
    return describe(like, Request(max_values=_HEADER_ONLY_MAX_VALUES, view="numbers"))


def _raster_geometry(raster: Raster, name: str) -> Geometry:
    """That of its file, with the raster's own axes and spacing. A batch is written as time."""
    lead = sorted(axis for axis in raster.axes.replace("B", "T") if axis in "TZ")
    geometry = raster.geometry or _NO_GEOMETRY
    if lead == ["T"] and geometry.lead == "Z" and name.endswith(_PLACED_SUFFIXES):
        lead = ["Z"]  # Slices that were taken one by one still lie in their places.
    return replace(geometry, lead="".join(lead), spacing=raster.spacing or geometry.spacing)


def _check_labels(values: Tensor, geometry: Geometry, *, is_png: bool) -> None:
    if is_png:
        max_ndim = 2
        shapes = "(H,W)"
    else:
        max_ndim = 4 if len(geometry.lead) == 2 else 3
        shapes = "(H,W) or (D,H,W)"
    if not 2 <= values.ndim <= max_ndim or values.numel() == 0 or values.is_floating_point():
        raise InputError(
            f"labels must be whole numbers {shapes}; "
            f"got {values.dtype} of shape {tuple(values.shape)}"
        )


def _check_size(labels: Array, like: Raster) -> None:
    size = like.sizes("ZYX")
    if labels.shape[-len(size) :] != size:
        raise InputError(f"labels has shape {labels.shape}, but like has the size {size}")


def _valid_in_both(valid: Array | None, like: Raster, shape: tuple[int, ...]) -> Array | None:
    """`valid` without the missing data of `like`, if that has a pixel for each label."""
    like_valid = batch_of(like).valid
    if like_valid is None or like_valid.numel() != math.prod(shape):
        return valid
    reshaped = like_valid.numpy(force=True).reshape(shape)
    return reshaped if valid is None else reshaped & valid


def _save(path: PathLike, labels: Array, valid: Array | None, geometry: Geometry) -> None:
    name = Path(path).name.lower()
    is_mask = labels.dtype == bool
    encoded = _narrowed(_encoded(labels, valid))
    with writing(path) as stream:
        if name.endswith(".png"):
            png_writer.write(stream, encoded, geometry, is_mask=is_mask)
        elif name.endswith(".npy"):
            np.save(stream, encoded)
        elif name.endswith((".tif", ".tiff")):
            tiff.write(stream, encoded, geometry, valid if is_mask else None)
        elif name.endswith(".nrrd"):
            nrrd.write(stream, encoded, geometry)
        else:
            nifti.write(stream, encoded, geometry, compressed=name.endswith(".gz"))


def _encoded(labels: Array, valid: Array | None) -> Array:
    """A mask as 0 and 255, with 0 for missing data. Other labels get −1 there."""
    if labels.dtype == bool:
        mask = labels if valid is None else labels & valid
        return mask.astype(np.uint8) * np.uint8(255)
    if valid is None:
        return labels
    return np.where(valid, labels, np.int8(nodata.MISSING))


def _narrowed(labels: Array) -> Array:
    """In the smallest type that holds them, but for signed bytes, which few programs read."""
    low, high = int(labels.min()), int(labels.max())
    if low >= 0:
        return labels.astype(np.min_scalar_type(high), copy=False)
    # A signed type holds `high` if it holds `-high - 1`, and −129 is the first to need two bytes.
    return labels.astype(np.min_scalar_type(min(low, -high - 1, -129)), copy=False)
