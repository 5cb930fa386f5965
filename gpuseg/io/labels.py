"""Label maps in files: each pixel's value is its label."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from gpuseg import viz
from gpuseg.core.errors import InputError
from gpuseg.core.files import PathLike, reading, writing
from gpuseg.core.inputs import ImageLike, as_tensor
from gpuseg.io.decode import Array, decode

LABEL_SUFFIXES = (".png", ".tif", ".tiff", ".npy")


def read_labels(path: PathLike, *, variable: str | None = None) -> Tensor:
    """A label map as int64 `(H,W)`. A palette picture gives its indices, not its colours."""
    with reading(path):
        return labels_of(decode(path, variable))


def labels_of(content: Image.Image | Array) -> Tensor:
    """The labels in what `decode` found."""
    pixels = np.asarray(content)
    if isinstance(content, Image.Image) and content.mode in ("LA", "RGBA"):
        pixels = pixels[..., :-1] * (pixels[..., -1:] > 0)
    if pixels.ndim == 3 and (pixels == pixels[..., :1]).all():
        pixels = pixels[..., 0]
    if pixels.ndim != 2:
        raise InputError(
            f"it holds colours or an array of shape {pixels.shape}; labels are one number a pixel"
        )
    values = as_tensor("its content", pixels)
    if values.is_floating_point() and not (values.frac() == 0).all():
        raise InputError("it holds fractions or NaN; labels are whole numbers")
    return values.long()


def write_labels(path: PathLike, labels: ImageLike) -> None:
    """Save `(H,W)` labels exactly, as PNG, TIFF or `.npy` by the suffix.

    A PNG is a palette picture whose pixel values are the labels, or 16-bit grey past 255. A bool
    mask is written as 0 and 255.
    """
    values = as_tensor("labels", labels).detach().cpu()
    suffix = Path(path).suffix.lower()
    if suffix not in LABEL_SUFFIXES:
        raise InputError(
            f"cannot write labels to {path}: end the name in one of {', '.join(LABEL_SUFFIXES)}, "
            "which keep them exact"
        )
    if values.ndim != 2 or values.numel() == 0 or values.is_floating_point():
        raise InputError(
            f"labels must be whole numbers (H,W); got {values.dtype} of shape {tuple(values.shape)}"
        )
    is_mask = values.dtype == torch.bool
    array = values.numpy().astype(np.uint8) * np.uint8(255) if is_mask else values.numpy()
    low, high = int(array.min()), int(array.max())
    if low >= 0:
        array = array.astype(np.min_scalar_type(high))
    if suffix == ".png" and (low < 0 or high > 65535):
        raise InputError(f"labels run from {low} to {high}, and a PNG holds 0 to 65535; use .tif")
    with writing(path) as stream:
        if suffix == ".npy":
            np.save(stream, array)
        elif suffix == ".png":
            image = Image.fromarray(array)
            if high < 256 and not is_mask:
                image.putpalette(viz.palette(256).numpy().tobytes())
            image.save(stream, "PNG")
        else:
            import tifffile

            tifffile.imwrite(stream, array, compression="zlib")
