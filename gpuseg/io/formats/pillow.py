"""PNG, JPEG, WebP, AVIF, BMP, GIF and the other formats of Pillow."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import Image, ImageSequence, PngImagePlugin, UnidentifiedImageError

from gpuseg import viz
from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.image.pillow import is_lossy, paint_pixels, stored_pixels, visible_pixels
from gpuseg.image.raster import Raster
from gpuseg.io.content import (
    BLENDED,
    ORIENTATION_TAG,
    Request,
    over_white,
    paged,
    raster_of,
    upright,
)  # fmt: skip
from gpuseg.io.formats.base import Format
from gpuseg.io.geometry import Geometry, metres

_KNOWN = "PNG, JPEG, TIFF, WebP, AVIF, HEIC, BMP, GIF, PDF, .npy, .npz, .mat, ENVI, NIfTI and DICOM"
# The text chunk in which a PNG of labels names the value of its gaps.
_NODATA = "gpuseg.nodata"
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


def _claims(path: Path, head: bytes) -> bool:
    """Only the formats that raw values cannot pass for. Pillow is also tried on what nobody claims."""
    return (
        head.startswith((b"\x89PNG\r\n", b"\xff\xd8\xff", b"GIF87a", b"GIF89a"))
        or head[8:12] in (b"WEBP", b"avif", b"avis")
        or (head.startswith(b"BM") and head[6:10] == bytes(4) and head[15:18] == bytes(3))
    )


def opened(path: Path) -> Image.Image:
    """Not yet decoded."""
    try:
        with own_limit():
            image = Image.open(path)
    except UnidentifiedImageError:
        with path.open("rb") as stream:
            head = stream.read(32)
        if _claims(path, head):
            raise InputError("it is damaged or cut short, within its header") from None
    else:
        # Pillow would hand PostScript to Ghostscript, which runs it; and it only names the others.
        if image.format not in ("EPS", "HDF5", "MPEG", "GRIB", "BUFR", "WMF"):
            return image
        image.close()
    raise InputError(
        f"{'it is no picture' if path.stat().st_size else 'it is empty'}; {_KNOWN} work"
    )


def _frame_count(image: Image.Image) -> int:
    # The further pictures of a camera's JPEG are previews and depth maps.
    return 1 if image.format == "MPO" else getattr(image, "n_frames", 1)


def _geometry(image: Image.Image) -> Geometry:
    # A PNG's own `getexif` would decode it.
    orientation = Image.Image.getexif(image).get(ORIENTATION_TAG, 1)
    dots = image.info.get("dpi", (0, 0)) if image.format in ("PNG", "JPEG") else (0, 0)
    spacing = tuple(25.4 / float(x) for x in dots) if all(x > 1 for x in dots) else None
    return Geometry(
        format=image.format or "",
        lead="?" * (_frame_count(image) > 1),
        spacing=spacing and spacing[:: 1 if orientation in (5, 6, 7, 8) else -1],
        unit="mm" if spacing else None,
        orientation=orientation,
        lossy=is_lossy(image),
    )


def _describe(path: Path, request: Request) -> Geometry:
    with opened(path) as image:
        return _geometry(image)


def check_whole(path: Path, image: Image.Image) -> None:
    """Pillow decodes a PNG without its checksums, and takes a GIF's last whole frame for its end."""
    if image.format == "PNG":
        with opened(path) as twin:
            twin.verify()
    if image.format == "GIF":
        with path.open("rb") as stream:
            stream.seek(max(path.stat().st_size - 64, 0))
            if not stream.read().rstrip(b"\0\r\n").endswith(b"\0;"):
                raise InputError("it is cut short: the end of its last frame is missing")


def pixels_of(image: Image.Image, request: Request) -> Array:
    """Upright, `(H,W)` or `(H,W,C)`, in the view that was asked for."""
    if request.view == "numbers":
        return stored_pixels(image)
    if request.keeps_alpha:
        return paint_pixels(image)
    if image.has_transparency_data and not image.mode.startswith(("I", "F")):
        is_sheer = np.asarray(image.convert("RGBA").getchannel("A")).min() < 255
        request.notes.extend({BLENDED}.difference(request.notes) if is_sheer else ())
    return visible_pixels(image)


def _read(path: Path, request: Request) -> Raster:
    with opened(path) as image:
        size = image.height, image.width, 3 if image.mode == "P" else len(image.getbands())
        request.admit(*size)
        check_whole(path, image)
        count, geometry, valid = _frame_count(image), _geometry(image), None
        pages = request.settle(count, f"{count} frames" if count > 1 else "one picture")
        if count > 1 and not isinstance(pages, int):
            request.admit(count, *size)
            frames = [np.atleast_3d(pixels_of(x, request)) for x in ImageSequence.Iterator(image)]
            return paged(np.stack(np.broadcast_arrays(*frames)), pages, geometry=geometry)
        if count > 1 and isinstance(pages, int):
            image.seek(pages)
        if count == 1 and image.format == "PNG" and _bits(path) == 16 and _NODATA not in image.info:
            pixels = _deep_png(path, image, request)
        else:
            pixels = pixels_of(image, request)
        if _NODATA in image.info:
            valid = stored_pixels(image) != int(image.info[_NODATA])
        return raster_of(pixels, "YXC", valid=valid, spacing=geometry.spacing, geometry=geometry)


def of_image(image: Image.Image, request: Request) -> Raster:
    """As if it were read from its file."""
    return raster_of(pixels_of(image, request), "YXC", geometry=_geometry(image))


def _bits(path: Path) -> int:
    with path.open("rb") as stream:
        return stream.read(25)[24]


def _deep_png(path: Path, image: Image.Image, request: Request) -> Array:
    """Pillow would keep only 8 bits of its colours."""
    import imagecodecs

    pixels = imagecodecs.png_decode(path.read_bytes())
    if pixels.ndim == 3 and pixels.shape[2] in (2, 4) and not request.keeps_alpha:
        pixels = over_white(pixels, request)
    return upright(pixels, image.getexif().get(ORIENTATION_TAG, 1))


def write_png(stream: BinaryIO, labels: Array, like: Geometry, *, is_mask: bool) -> None:
    """Gaps, at −1, get the type's greatest value, which is marked as transparent."""
    low, high = int(labels.min()), int(labels.max())
    if low < -1 or not 0 <= high <= 65535 + min(low, 0):
        raise InputError(
            f"labels run from {low} to {high}, and a PNG holds 0 to 65535, with −1 for gaps; use .tif"
        )
    kind = np.min_scalar_type(high + (low < 0))
    image, options = Image.fromarray(labels.astype(kind)), {}
    if kind == np.uint8 and not is_mask:
        image.putpalette(_PALETTE)
    if low < 0:
        text = PngImagePlugin.PngInfo()
        text.add_text(_NODATA, str(np.iinfo(kind).max))
        options = {"transparency": int(np.iinfo(kind).max), "pnginfo": text}
    if like.spacing and (unit := metres(like.unit)):
        dots = [0.0254 / (step * unit) for step in like.spacing[:-3:-1]]
        options |= {"dpi": dots} if all(1 < x < 1e8 for x in dots) else {}
    image.save(stream, "PNG", compress_level=3, **options)


_PALETTE = viz.palette(256).numpy().tobytes()
_SUFFIXES = (
    ".png", ".apng", ".jpg", ".jpeg", ".jfif", ".jpe", ".webp", ".avif", ".bmp", ".gif", ".jp2",
    ".j2k", ".pbm", ".pgm", ".ppm", ".pnm", ".tga", ".qoi",
)  # fmt: skip
FORMAT = Format("Pillow", _SUFFIXES, _claims, _describe, _read)
