"""Label maps in files: each pixel's value is its label, and −1 is a gap."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from gpuseg.core.errors import InputError, warn
from gpuseg.core.tensors import Array
from gpuseg.image.raster import ImageLike, Raster, batch_of
from gpuseg.io.content import MAX_VALUES, Request
from gpuseg.io.formats import decode, describe, nifti, pillow, tiff
from gpuseg.io.geometry import Geometry
from gpuseg.ops import nodata
from gpuseg.scribbles.maps import numbers_in
from gpuseg.scribbles.numbering import single_channel
from gpuseg.storage.files import PathLike, reading, writing

LABEL_SUFFIXES = (".png", ".tif", ".tiff", ".npy", ".nii", ".nii.gz")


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
        from gpuseg.scribbles.strokes import flat_colors

        index, levels = flat_colors(numbers[..., None])
        if (levels[index, 0] != numbers).any():
            numbers = levels[index, 0]
            warn(
                f"{name} is compressed with loss; its values were restored to {sorted(levels[:, 0].tolist())}"
            )
    if raster.valid is not None:
        numbers = np.where(raster.valid.numpy(), numbers, np.int8(nodata.MISSING))
    if numbers.dtype.kind == "f" and (numbers % 1 != 0).any():
        raise InputError("it holds fractions or NaN; labels are whole numbers")
    return torch.from_numpy(numbers.astype(np.int64))


def compact(labels: Tensor) -> Tensor:
    """On the CPU, and in one or two bytes each if they fit."""
    if labels.dtype == torch.bool:
        return labels.cpu()
    low, high = map(int, labels.aminmax())
    small = torch.uint8 if low >= 0 and high < 256 else torch.int16 if high < 2**15 else torch.int64
    return labels.to(small).cpu()


def write_labels(
    path: PathLike, labels: ImageLike, *, like: PathLike | Raster | None = None
) -> None:
    """Save labels exactly, as PNG, TIFF, `.npy` or NIfTI by the suffix.

    A PNG is a palette picture whose pixel values are the labels, or 16-bit grey past 255. A bool
    mask is written as 0 and 255. −1 is a gap: nodata in a TIFF, and transparent in a PNG.

    Args:
        path: Where to write.
        labels: `(H,W)`, or but for a PNG `(D,H,W)`. A `like` with time and depth allows both.
        like: The `Raster` or the file that was segmented. The labels get its axes, its spacing and
            its place in the world, as far as their format holds those; and a `Raster`'s gaps.
    """
    name = Path(path).name.lower()
    if not name.endswith(LABEL_SUFFIXES):
        raise InputError(
            f"cannot write labels to {path}: end the name in one of {', '.join(LABEL_SUFFIXES)}, "
            "which keep them exact"
        )
    like = labels if like is None and isinstance(labels, Raster) else like
    values, missing = numbers_in("labels", labels)
    geometry, is_png = _geometry(like, name), name.endswith(".png")
    most = 2 if is_png else 4 if len(geometry.lead) == 2 else 3
    if not 2 <= values.ndim <= most or values.numel() == 0 or values.is_floating_point():
        raise InputError(
            f"labels must be whole numbers (H,W){'' if is_png else ' or (D,H,W)'}; "
            f"got {values.dtype} of shape {tuple(values.shape)}"
        )
    array, valid = values.numpy(force=True), None if missing is None else ~missing.numpy(force=True)
    if isinstance(like, Raster):
        if like.sizes("ZYX") != array.shape[-len(like.sizes("ZYX")) :]:
            raise InputError(
                f"labels has shape {array.shape}, but like has the size {like.sizes('ZYX')}"
            )
        known = batch_of(like).valid
        if known is not None and known.numel() == array.size:
            valid = known.numpy(force=True).reshape(array.shape) & (
                True if valid is None else valid
            )
    if is_mask := array.dtype == bool:
        array = (array if valid is None else array & valid).astype(np.uint8) * np.uint8(255)
    elif valid is not None:
        array = np.where(valid, array, np.int8(nodata.MISSING))
    array = _narrowed(array)
    with writing(path) as stream:
        if is_png:
            pillow.write_png(stream, array, geometry, is_mask=is_mask)
        elif name.endswith(".npy"):
            np.save(stream, array)
        elif name.endswith((".tif", ".tiff")):
            tiff.write(stream, array, geometry, valid if is_mask else None)
        else:
            nifti.write(stream, array, geometry, compressed=name.endswith(".gz"))


def _geometry(like: PathLike | Raster | None, name: str) -> Geometry:
    if not isinstance(like, Raster):
        if like is None or name.endswith((".png", ".npy")):
            return Geometry(format="none")
        return describe(like, Request(max_values=1 << 40, view="numbers"))
    lead = "".join(x for x in like.axes.replace("B", "T") if x in "TZ")
    own = like.geometry or Geometry(format="none")
    return replace(own, lead="".join(sorted(lead)), spacing=like.spacing or own.spacing)


def _narrowed(array: Array) -> Array:
    """In the least type that holds it. Few programs read signed bytes."""
    low, high = int(array.min()), int(array.max())
    kind = np.min_scalar_type(high if low >= 0 else min(low, -high - 1, -129))
    return array.astype(kind, copy=False)
