"""PIL images as upright arrays: what a viewer shows, or what is stored."""

import numpy as np
from PIL import ExifTags, Image, ImageOps

from gpuseg.core.tensors import Array

_GREY = ("1", "L", "LA", "La")


def _upright(image: Image.Image) -> Image.Image:
    is_turned = image.getexif().get(ExifTags.Base.Orientation, 1) != 1
    return ImageOps.exif_transpose(image) if is_turned else image


def _as(image: Image.Image, mode: str) -> Array:
    needs_no_conversion = image.mode == mode or image.mode.startswith(("I", "F"))
    return np.asarray(image if needs_no_conversion else image.convert(mode))


def visible_pixels(image: Image.Image) -> Array:
    """`(H,W)` or `(H,W,3)`, with palettes looked up and transparency laid over white."""
    image, mode = _upright(image), "L" if image.mode in _GREY else "RGB"
    if image.has_transparency_data and not image.mode.startswith(("I", "F")):
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return _as(image, mode)


def paint_pixels(image: Image.Image) -> Array:
    """The same, but with any opacity as the last channel."""
    mode = "L" if image.mode in _GREY else "RGB"
    if image.has_transparency_data:
        mode += "A"
    return _as(_upright(image), mode)


def raw_pixels(image: Image.Image) -> Array:
    """As `paint_pixels`, but a palette picture gives its indices."""
    is_plain = image.mode in ("1", "L", "P")
    return np.asarray(_upright(image)) if is_plain else paint_pixels(image)


def is_lossy(image: Image.Image) -> bool:
    """Whether it came from a kind of file that may not keep values exactly."""
    return image.format in ("JPEG", "MPO", "WEBP", "AVIF", "HEIF")
