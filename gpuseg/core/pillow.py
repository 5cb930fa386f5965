"""PIL images as the pixels that a viewer shows."""

from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageOps


def visible_pixels(image: Image.Image) -> np.ndarray[Any, Any]:
    """`(H,W)` or `(H,W,3)`: upright, with palettes looked up and transparency laid over white."""
    if image.getexif().get(ExifTags.Base.Orientation, 1) != 1:
        image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):
        return np.asarray(image)
    grey = image.mode in ("1", "L", "LA", "La")
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    mode = "L" if grey else "RGB"
    return np.asarray(image if image.mode == mode else image.convert(mode))
