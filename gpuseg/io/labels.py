"""Label maps in files: each pixel's value is its label."""

import functools
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from gpuseg import viz
from gpuseg.core.arrays import as_tensor
from gpuseg.core.errors import InputError
from gpuseg.core.files import PathLike, reading, writing
from gpuseg.core.raster import ImageLike
from gpuseg.io.content import Content, Request
from gpuseg.io.formats import decode, kind_of, nifti, tiff
from gpuseg.io.limit import MAX_VALUES

LABEL_SUFFIXES = (".png", ".tif", ".tiff", ".npy", ".nii", ".nii.gz")


def read_labels(
    path: PathLike, *, variable: str | None = None, max_values: int = MAX_VALUES
) -> Tensor:
    """A label map as int64 `(H,W)`, or `(D,H,W)`. A palette picture gives its indices, not its colours."""
    with reading(path):
        return labels_of(
            decode(path, Request(variable=variable, max_values=max_values, labels=True))
        )


def labels_of(content: Content) -> Tensor:
    """The labels in what `decode` found."""
    pixels, axes = np.asarray(content.pixels), 3 if content.stack else 2
    if isinstance(content.pixels, Image.Image) and content.pixels.mode in ("LA", "RGBA"):
        pixels = pixels[..., :-1] * (pixels[..., -1:] > 0)
    if pixels.ndim > axes and (pixels.shape[-1] == 1 or (pixels == pixels[..., :1]).all()):
        pixels = pixels[..., 0]
    if pixels.ndim != axes:
        raise InputError(
            f"it holds colours or an array of shape {pixels.shape}; labels are one number a pixel"
        )
    values = as_tensor("its content", pixels)
    if values.is_floating_point() and not (values.frac() == 0).all():
        raise InputError("it holds fractions or NaN; labels are whole numbers")
    return values.long()


def compact(labels: Tensor) -> Tensor:
    """On the CPU, and in one byte each if they fit."""
    fits = labels.dtype != torch.bool and 0 <= labels.min() <= labels.max() < 256
    return (labels.to(torch.uint8) if fits else labels).cpu()


def write_labels(path: PathLike, labels: ImageLike, *, like: PathLike | None = None) -> None:
    """Save labels exactly, as PNG, TIFF, `.npy` or NIfTI by the suffix.

    A PNG is a palette picture whose pixel values are the labels, or 16-bit grey past 255. A bool
    mask is written as 0 and 255.

    Args:
        path: Where to write.
        labels: `(H,W)`, or but for a PNG `(D,H,W)`.
        like: The file that was segmented. A NIfTI or GeoTIFF gives its geometry to labels of the
            same format, so that the two line up in a viewer.
    """
    values, name = as_tensor("labels", labels).detach().cpu(), Path(path).name.lower()
    if not name.endswith(LABEL_SUFFIXES):
        raise InputError(
            f"cannot write labels to {path}: end the name in one of {', '.join(LABEL_SUFFIXES)}, "
            "which keep them exact"
        )
    is_png, is_mask = name.endswith(".png"), values.dtype == torch.bool
    if not 2 <= values.ndim <= 3 - is_png or values.numel() == 0 or values.is_floating_point():
        raise InputError(
            f"labels must be whole numbers (H,W){'' if is_png else ' or (D,H,W)'}; "
            f"got {values.dtype} of shape {tuple(values.shape)}"
        )
    array = values.numpy().astype(np.uint8) * np.uint8(255) if is_mask else values.numpy()
    low, high = int(array.min()), int(array.max())
    if low >= 0:
        array = array.astype(np.min_scalar_type(high), copy=False)
    if is_png and (low < 0 or high > 65535):
        raise InputError(f"labels run from {low} to {high}, and a PNG holds 0 to 65535; use .tif")
    source, kind, tags = Path(like or ""), None, []
    if like is not None and not is_png:
        with reading(like):
            kind = kind_of(like)
            tags = tiff.geometry(source) if kind == "tiff" else []
    with writing(path) as stream:
        if is_png:
            image = Image.fromarray(array)
            if high < 256 and not is_mask:
                image.putpalette(_palette())
            image.save(stream, "PNG", compress_level=3)
        elif name.endswith(".npy"):
            np.save(stream, array)
        elif name.endswith((".tif", ".tiff")):
            tiff.write(stream, array, tags)
        else:
            grid = source if kind == "nifti" else None
            nifti.write_nifti(stream, array, grid, compressed=name.endswith(".gz"))


@functools.cache
def _palette() -> bytes:
    return viz.palette(256).numpy().tobytes()
