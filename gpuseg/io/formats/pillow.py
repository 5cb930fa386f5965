"""PNG, JPEG, WebP, AVIF, BMP, GIF and the other formats of Pillow."""

import itertools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image, ImageSequence, UnidentifiedImageError

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.image.pillow import is_lossy, paint_pixels, raw_pixels, visible_pixels
from gpuseg.image.raster import Raster
from gpuseg.io.content import (
    BLENDED,
    ORIENTATION_TAG,
    Request,
    over_white,
    paged,
    raster_of,
    swaps_axes,
    upright,
)
from gpuseg.io.formats import deep_png, georeference, jpeg2000
from gpuseg.io.formats.base import Format, first_bytes, last_bytes
from gpuseg.io.geometry import MM_PER_INCH, Geometry

_KNOWN = "PNG, JPEG, TIFF, WebP, AVIF, HEIC, BMP, GIF, PDF, .npy, .npz, .mat, ENVI, NIfTI, NRRD and DICOM"
_SUFFIXES = (
    ".png", ".apng", ".jpg", ".jpeg", ".jfif", ".jpe", ".webp", ".avif", ".bmp", ".gif", ".jp2",
    ".j2k", ".pbm", ".pgm", ".ppm", ".pnm", ".tga", ".qoi",
)  # fmt: skip
# Pillow would hand PostScript to Ghostscript, which runs it. The others it can only identify.
_REFUSED_FORMATS = ("EPS", "HDF5", "MPEG", "GRIB", "BUFR", "WMF")
# The text chunk in which a PNG of labels names its value for missing data.
NODATA_KEY = "gpuseg.nodata"
_ICON_MAGIC = b"\0\0\1\0"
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
    if head.startswith((b"\x89PNG\r\n", b"\xff\xd8\xff", b"GIF87a", b"GIF89a")):
        return True
    if head.startswith(jpeg2000.MAGIC_NUMBERS) or head[8:12] in (b"WEBP", b"avif", b"avis"):
        return True
    # A BMP's magic number is short, so its reserved bytes and its header's length are checked too.
    return head.startswith(b"BM") and head[6:10] == bytes(4) and head[15:18] == bytes(3)


def opened(path: Path) -> Image.Image:
    """The image with its header read, and its pixels not yet decoded."""
    jpeg2000.check_boxes(path)
    # Pillow decodes an icon as it opens it, so only its own limit comes in time.
    is_icon = first_bytes(path, len(_ICON_MAGIC)) == _ICON_MAGIC
    try:
        with _limit if is_icon else own_limit():
            image = Image.open(path)
    except UnidentifiedImageError:
        if _claims(path, first_bytes(path, 32)):
            raise InputError("it is damaged or cut short, within its header") from None
    else:
        if image.format not in _REFUSED_FORMATS:
            return image
        image.close()
    fault = "it is no picture" if path.stat().st_size else "it is empty"
    raise InputError(f"{fault}; {_KNOWN} work")


def _frame_count(image: Image.Image) -> int:
    # The further pictures of a camera's JPEG are previews and depth maps.
    return 1 if image.format == "MPO" else getattr(image, "n_frames", 1)


def _geometry(image: Image.Image) -> Geometry:
    # A PNG's own `getexif` would decode it.
    orientation = Image.Image.getexif(image).get(ORIENTATION_TAG, 1)
    spacing = _upright_spacing(image, orientation)
    return Geometry(
        format=image.format or "",
        lead="?" if _frame_count(image) > 1 else "",
        spacing=spacing,
        unit="mm" if spacing else None,
        orientation=orientation,
        lossy=is_lossy(image),
    )


def _upright_spacing(image: Image.Image, orientation: int) -> tuple[float, float] | None:
    """A pixel's height and width in millimetres."""
    if image.format not in ("PNG", "JPEG"):
        return None
    x_dpi, y_dpi = image.info.get("dpi", (0, 0))
    if not (x_dpi > 1 and y_dpi > 1):
        return None
    width = MM_PER_INCH / float(x_dpi)
    height = MM_PER_INCH / float(y_dpi)
    return (width, height) if swaps_axes(orientation) else (height, width)


def _describe(path: Path, request: Request) -> Geometry:
    with opened(path) as image:
        return _placed_geometry(path, image, request)


def _placed_geometry(path: Path, image: Image.Image, request: Request) -> Geometry:
    geometry = _geometry(image)
    if image.format == "JPEG2000":
        geometry = jpeg2000.placed(geometry, path, request)
    return georeference.placed(geometry, path, request)


def _side_files(path: Path, request: Request) -> list[Path]:
    return georeference.side_files(path)


def check_whole(path: Path, image: Image.Image) -> None:
    """Pillow decodes a PNG without its checksums, and takes a GIF's last whole frame for its end."""
    if image.format == "PNG":
        with opened(path) as copy:
            copy.verify()
    if image.format == "GIF" and not last_bytes(path, 64).rstrip(b"\0\r\n").endswith(b"\0;"):
        raise InputError("it is cut short: the end of its last frame is missing")


def pixels_of(image: Image.Image, request: Request) -> Array:
    """Upright, `(H,W)` or `(H,W,C)`, in the view that was asked for."""
    if request.view == "numbers":
        return raw_pixels(image)
    if request.keeps_alpha:
        return paint_pixels(image)
    if _is_translucent(image):
        request.note_once(BLENDED)
    return visible_pixels(image)


def _is_translucent(image: Image.Image) -> bool:
    if not image.has_transparency_data or image.mode.startswith(("I", "F")):
        return False
    return bool(np.asarray(image.convert("RGBA").getchannel("A")).min() < 255)


def _read(path: Path, request: Request) -> Raster:
    with opened(path) as image:
        channels = 3 if image.mode == "P" else len(image.getbands())
        shape = (image.height, image.width, channels)
        request.admit(*shape)
        check_whole(path, image)
        count = _frame_count(image)
        geometry = _placed_geometry(path, image, request)
        if count == 1:
            request.one_page()
            return _as_raster(_frame(path, image, 0, request), image, geometry)
        pages = request.settle(count, f"{count} frames")
        if isinstance(pages, int):
            return _as_raster(_frame(path, image, pages, request), image, geometry)
        request.admit(count, *shape)
        return paged(_all_frames(path, image, request), pages, geometry=geometry)


def _all_frames(path: Path, image: Image.Image, request: Request) -> Array:
    """`(N,H,W,C)`. Grey frames are broadcast to the channels of any others."""
    return np.stack(np.broadcast_arrays(*frames(path, image, request)))


def _as_raster(pixels: Array, image: Image.Image, geometry: Geometry) -> Raster:
    valid = None
    if NODATA_KEY in image.info:
        valid = raw_pixels(image) != int(image.info[NODATA_KEY])
    return raster_of(pixels, "YXC", valid=valid, spacing=geometry.spacing, geometry=geometry)


def of_image(image: Image.Image, request: Request) -> Raster:
    """A PIL image as if it were read from its file."""
    return raster_of(pixels_of(image, request), "YXC", geometry=_geometry(image))


def frames(path: Path, image: Image.Image, request: Request) -> Iterator[Array]:
    """Each frame as `(H,W,C)`. Meanwhile `image` is at that frame."""
    deep_frames = deep_png.frames(path) if _is_deep_png(path, image) else None
    for frame in ImageSequence.Iterator(image):
        # A GIF may grow from one frame to the next.
        request.admit(frame.height, frame.width)
        if deep_frames is None:
            yield np.atleast_3d(pixels_of(frame, request))
        else:
            yield _shown(next(deep_frames), image, request)


def _frame(path: Path, image: Image.Image, number: int, request: Request) -> Array:
    if _is_deep_png(path, image):
        return _shown(next(itertools.islice(deep_png.frames(path), number, None)), image, request)
    if image.format == "JPEG2000" and jpeg2000.is_deep(path):
        return jpeg2000.deep_pixels(path, request)
    if number:
        image.seek(number)
        request.admit(image.height, image.width)
    return pixels_of(image, request)


def _is_deep_png(path: Path, image: Image.Image) -> bool:
    return deep_png.is_deep(path) and NODATA_KEY not in image.info


def _shown(pixels: Array, image: Image.Image, request: Request) -> Array:
    """A frame of a 16-bit PNG, upright and in the view that was asked for."""
    if pixels.shape[-1] in (2, 4) and not request.keeps_alpha:
        pixels = over_white(pixels, request)
    return upright(pixels, image.getexif().get(ORIENTATION_TAG, 1))


FORMAT = Format("Pillow", _SUFFIXES, _claims, _describe, _read, _side_files)
