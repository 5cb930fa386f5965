"""PNG, JPEG, WebP, BMP, GIF and the other formats of Pillow."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, ImageSequence, UnidentifiedImageError

from gpuseg.core.pillow import visible_pixels
from gpuseg.io.content import ORIENTATION_TAG, Content, Request, over_white, upright

_MARKED = ("PNG", "JPEG", "WEBP", "BMP", "GIF")
_limit = threading.Lock()


@contextmanager
def own_limit() -> Iterator[None]:
    """Set aside Pillow's limit on size, which is global and lower than ours."""
    with _limit:
        before, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            yield
        finally:
            Image.MAX_IMAGE_PIXELS = before


def read(path: Path, request: Request, *, surely: bool = False) -> Content | None:
    """None if Pillow does not know the file. `surely` leaves out formats that raw values can pass for."""
    try:
        with own_limit():
            image = Image.open(path, formats=_MARKED if surely else None)
    except UnidentifiedImageError:
        return None
    with image:
        # Pillow would hand PostScript to Ghostscript, which runs it.
        if image.format == "EPS":
            return None
        size = image.height, image.width, 3 if image.mode == "P" else len(image.getbands())
        request.admit(*size)
        # The further pictures of a camera's JPEG are previews and depth maps.
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        if count > 1:
            pages = request.settle(count, f"{count} frames")
            if not isinstance(pages, int):
                request.admit(count, *size)
                frames = [np.atleast_3d(visible_pixels(x)) for x in ImageSequence.Iterator(image)]
                return Content.of_pages(np.stack(np.broadcast_arrays(*frames)), pages)
            image.seek(pages)
        elif image.format == "PNG" and _bits(path) == 16:
            return _deep_png(path, image, request)
        ImageOps.exif_transpose(image, in_place=True)
        return Content(image.copy() if count > 1 else image)


def _bits(path: Path) -> int:
    with path.open("rb") as stream:
        return stream.read(25)[24]


def _deep_png(path: Path, image: Image.Image, request: Request) -> Content:
    """Pillow would keep only 8 bits of its colours."""
    import imagecodecs

    pixels = imagecodecs.png_decode(path.read_bytes())
    if pixels.ndim == 3 and pixels.shape[2] in (2, 4) and not request.keep_alpha:
        pixels = over_white(pixels)
    return Content(upright(pixels, image.getexif().get(ORIENTATION_TAG, 1)))
