"""PDF pages as pictures, by pypdfium2."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg.core.errors import InputError, import_extra
from gpuseg.core.tensors import Array
from gpuseg.image.raster import Raster
from gpuseg.io.content import Pages, Request, paged
from gpuseg.io.formats.base import Format, last_bytes
from gpuseg.io.geometry import MM_PER_INCH, Geometry

# The resolution for a page that is not a scan.
_DEFAULT_DPI = 300.0
# A picture is taken for a scan if it covers at least this share of its page.
_MIN_SCAN_COVERAGE = 0.5
_POINTS_PER_INCH = 72
# PDFium rounds sizes up, which would make a scan a pixel too large, and blur it. So pages are drawn
# smaller by this many pixels.
_ROUNDING_MARGIN = 0.05
_TRAILER_BYTES = 2048
# PDFium may be used by one thread at a time.
_pdfium_lock = threading.Lock()


def _claims(path: Path, head: bytes) -> bool:
    return b"%PDF-" in head[:16]


@contextmanager
def _document(path: Path) -> Iterator[Any]:
    pdfium = import_extra("pypdfium2", "pdf")
    # PDFium would silently rebuild what it can of a truncated file.
    if b"%%EOF" not in last_bytes(path, _TRAILER_BYTES):
        raise InputError("it is cut short: the end of the PDF is missing")
    with _pdfium_lock:
        try:
            document = pdfium.PdfDocument(path)
        except pdfium.PdfiumError as error:
            message = str(error).lower()
            if "password" in message or "security" in message:
                raise InputError("it is encrypted; save a copy without its password") from error
            raise
        try:
            yield document
        finally:
            document.close()


def page_count(path: Path) -> int:
    with _document(path) as document:
        return len(document)


def _describe(path: Path, request: Request) -> Geometry:
    is_stack = not isinstance(request.pages, int) and page_count(path) > 1
    return Geometry(format="PDF", lead="T" if is_stack else "")


def _read(path: Path, request: Request) -> Raster:
    with _document(path) as document:
        count = len(document)
        meaning = request.settle(count, f"{count} pages", "time")
        if isinstance(meaning, int):
            return _render_pages([document[meaning]], 0, request)
        return _render_pages(list(document), 0 if count == 1 else meaning, request)


def _render_pages(pages: list[Any], meaning: Pages, request: Request) -> Raster:
    if len({page.get_size() for page in pages}) > 1:
        raise InputError("its pages differ in size; give the number of one, or write to a folder")
    dpi = max(_resolution(page, request) for page in pages)
    width, height = (round(points * dpi / _POINTS_PER_INCH) for points in pages[0].get_size())
    request.admit(len(pages), height, width, 3)
    pixels = np.stack([_render(page, dpi) for page in pages])
    pixel_size = MM_PER_INCH / dpi
    geometry = Geometry(format="PDF", spacing=(pixel_size, pixel_size), unit="mm")
    return paged(pixels, meaning, spacing=geometry.spacing, geometry=geometry)


def _resolution(page: Any, request: Request) -> float:
    """The dpi of the sharpest scan on a page, unless the caller has named one."""
    image_type = import_extra("pypdfium2", "pdf").raw.FPDF_PAGEOBJ_IMAGE
    page_area = math.prod(page.get_size())
    scan_resolutions = []
    for image in page.get_objects([image_type]):
        width, height = image.get_px_size()
        request.admit(height, width)
        area = _drawn_area(image)
        if area >= _MIN_SCAN_COVERAGE * page_area:
            scan_resolutions.append(_POINTS_PER_INCH * math.sqrt(width * height / area))
    return request.dpi or max(scan_resolutions, default=_DEFAULT_DPI)


def _drawn_area(image: Any) -> float:
    """In square points. A picture is a unit square, scaled by its matrix and by its forms'."""
    area = 1.0
    item = image
    while item is not None:
        matrix = item.get_matrix()
        area *= abs(matrix.a * matrix.d - matrix.b * matrix.c)
        item = item.container
    return area


def _render(page: Any, dpi: float) -> Array:
    scale = dpi / _POINTS_PER_INCH - _ROUNDING_MARGIN / max(page.get_size())
    bitmap = page.render(scale, rev_byteorder=True)
    pixels = bitmap.to_numpy()[..., :3].copy()
    bitmap.close()
    return pixels


FORMAT = Format("PDF", (".pdf",), _claims, _describe, _read, options=("dpi",))
