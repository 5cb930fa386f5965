"""Find out what a file is, and hand it to the library that reads it."""

from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from gpuseg.core.errors import InputError
from gpuseg.core.files import PathLike

Array: TypeAlias = np.ndarray[Any, Any]

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ORIENTATION = 274
# For each EXIF orientation: whether to swap rows and columns, then the step along each.
_TURNS = {
    2: (False, 1, -1), 3: (False, -1, -1), 4: (False, -1, 1),
    5: (True, 1, 1), 6: (True, 1, -1), 7: (True, -1, -1), 8: (True, -1, 1),
}  # fmt: skip


def decode(
    path: PathLike, variable: str | None = None, *, keep_alpha: bool = False
) -> Image.Image | Array:
    """The upright content of a file: a PIL image, or an array where Pillow would lose bits.

    An array's transparency is laid over white, unless `keep_alpha`.
    """
    with open(path, "rb") as stream:
        head = stream.read(32)
    if head.startswith(b"\x93NUMPY"):
        return np.load(path, allow_pickle=False)
    if head.startswith(b"MATLAB"):
        return _matlab(path, variable)
    if head.startswith(_TIFF):
        return _tiff(path, keep_alpha)
    try:
        with Image.open(path) as image:
            if image.format == "PNG" and head[24] == 16:
                return _deep_png(path, image, keep_alpha)
            return ImageOps.exif_transpose(image)
    except UnidentifiedImageError:
        fault = "it is no picture" if head else "it is empty"
        raise InputError(f"{fault}; PNG, JPEG, TIFF, WebP, BMP, GIF, .npy and .mat work") from None


def _deep_png(path: PathLike, image: Image.Image, keep_alpha: bool) -> Array:
    import imagecodecs

    pixels = imagecodecs.png_decode(Path(path).read_bytes())
    if pixels.ndim == 3 and pixels.shape[2] in (2, 4) and not keep_alpha:
        pixels = _over_white(pixels)
    return _upright(pixels, image.getexif().get(_ORIENTATION, 1))


def _tiff(path: PathLike, keep_alpha: bool) -> Image.Image | Array:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series = file.series[0]
        page, axes = series.keyframe, series.axes
        extra = [axis for axis in axes if axis not in "YX"]
        if len(file.series) > 1 or extra not in ([], ["S"], ["C"]):
            raise InputError(
                f"it holds {len(file.pages)} pages, the first series with axes {axes} and shape "
                f"{series.shape}; save the one picture that you mean"
            )
        kind = tifffile.PHOTOMETRIC
        if page.photometric not in (kind.MINISBLACK, kind.RGB):
            with Image.open(path) as image:
                return ImageOps.exif_transpose(image)
        pixels = series.asarray()
        if extra:
            pixels = np.moveaxis(pixels, axes.index(extra[0]), -1)
        has_alpha = page.extrasamples == (tifffile.EXTRASAMPLE.UNASSALPHA,)
        if has_alpha and pixels.dtype.kind == "u" and not keep_alpha:
            pixels = _over_white(pixels)
        return _upright(pixels, page.tags.valueof(_ORIENTATION, 1))


def _matlab(path: PathLike, variable: str | None) -> Array:
    from scipy.io import loadmat, whosmat

    found = {name: shape for name, shape, _ in whosmat(path, appendmat=False)}
    if variable is None:
        pictures = [name for name, shape in found.items() if np.prod(shape) > max(shape)]
        variable = pictures[0] if len(pictures) == 1 else None
    if variable not in found:
        listing = ", ".join(f"{name} {shape}" for name, shape in found.items())
        raise InputError(
            f"it holds {listing or 'no arrays'}; name one with variable=, "
            "or as FILE:NAME on the command line"
        )
    return loadmat(path, appendmat=False, variable_names=[variable])[variable]


def _over_white(pixels: Array) -> Array:
    white = np.iinfo(pixels.dtype).max
    opacity = pixels[..., -1:] / np.float32(white)
    return (pixels[..., :-1] * opacity + white * (1 - opacity)).round().astype(pixels.dtype)


def _upright(pixels: Array, orientation: int) -> Array:
    swap, rows, columns = _TURNS.get(orientation, (False, 1, 1))
    return (pixels.swapaxes(0, 1) if swap else pixels)[::rows, ::columns]
