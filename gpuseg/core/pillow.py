"""PIL images as the pixels that a viewer shows."""

from typing import Any

import numpy as np
from PIL import Image, ImageOps


def visible_pixels(image: Image.Image) -> np.ndarray[Any, Any]:
    """`(H,W)` or `(H,W,3)`: upright, with palettes looked up and transparency laid over white."""
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):
        return np.asarray(image)
    grey = image.mode in ("1", "L", "LA", "La")
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return np.asarray(image.convert("L" if grey else "RGB"))
