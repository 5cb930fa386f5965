"""Write labels as PNG: a palette picture, or 16-bit grey."""

from typing import Any, BinaryIO

import numpy as np
from PIL import Image, PngImagePlugin

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.io.formats.pillow import NODATA_KEY
from gpuseg.io.geometry import METRES_PER_INCH, Geometry, metres
from gpuseg.viz.draw import PALETTE_BYTES

_COMPRESS_LEVEL = 3
# A PNG holds its pixels per metre in 32 bits.
_MAX_DPI = 1e8


def write(stream: BinaryIO, labels: Array, like: Geometry, *, is_mask: bool) -> None:
    """Missing data, at −1, gets the type's greatest value, which is marked as transparent."""
    low, high = int(labels.min()), int(labels.max())
    has_nodata = low < 0
    levels_needed = high + 1 if has_nodata else high
    if low < -1 or high < 0 or levels_needed > 65535:
        raise InputError(
            f"labels run from {low} to {high}, and a PNG holds 0 to 65535, with −1 if missing; use .tif"
        )
    dtype = np.min_scalar_type(levels_needed)
    image = Image.fromarray(labels.astype(dtype))
    if dtype == np.uint8 and not is_mask:
        image.putpalette(PALETTE_BYTES)
    options = _nodata_options(int(np.iinfo(dtype).max)) if has_nodata else {}
    image.save(stream, "PNG", compress_level=_COMPRESS_LEVEL, dpi=dpi_of(like), **options)


def _nodata_options(value: int) -> dict[str, Any]:
    text = PngImagePlugin.PngInfo()
    text.add_text(NODATA_KEY, str(value))
    return {"transparency": value, "pnginfo": text}


def dpi_of(like: Geometry) -> list[float] | None:
    """The resolution along x and y, if it is known and a PNG can hold it."""
    unit = metres(like.unit)
    if not like.spacing or not unit:
        return None
    dpi = [METRES_PER_INCH / (step * unit) for step in reversed(like.spacing[-2:])]
    return dpi if all(1 < dots < _MAX_DPI for dots in dpi) else None
