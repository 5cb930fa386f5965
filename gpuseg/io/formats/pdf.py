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
from gpuseg.io.content import Request, paged
from gpuseg.io.formats.base import Format
from gpuseg.io.geometry import Geometry

# For a page that is no scan. A scan is a picture that covers at least this share of its page.
_USUAL_DPI, _COVER = 300.0, 0.5
_POINTS = 72
# PDFium may be used by one thread at a time.
_library = threading.Lock()


@contextmanager
def _document(path: Path) -> Iterator[Any]:
    pdfium = import_extra("pypdfium2", "pdf")
    with path.open("rb") as stream:
        stream.seek(max(path.stat().st_size - 2048, 0))
        # PDFium would rebuild what it can of such a file, and say nothing.
        if b"%%EOF" not in stream.read():
            raise InputError("it is cut short: the end of the PDF is missing")
    with _library:
        try:
            document = pdfium.PdfDocument(path)
        except pdfium.PdfiumError as error:
            if "password" in str(error).lower() or "security" in str(error).lower():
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
    return Geometry(format="PDF", lead="T" * is_stack)


def _resolution(page: Any, request: Request) -> float:
    """That of the sharpest scan on the page, unless the caller has named one."""
    area, found = math.prod(page.get_size()), []
    for item in page.get_objects([import_extra("pypdfium2", "pdf").raw.FPDF_PAGEOBJ_IMAGE]):
        width, height = item.get_px_size()
        request.admit(height, width)
        covered, container = 1.0, item
        while container is not None:  # A picture may lie in forms that scale it.
            a, b, c, d, *_ = container.get_matrix().get()
            covered, container = covered * abs(a * d - b * c), container.container
        if covered >= _COVER * area:
            found.append(_POINTS * math.sqrt(width * height / covered))
    return request.dpi or max(found, default=_USUAL_DPI)


def _rendered(page: Any, dpi: float) -> Array:
    # PDFium rounds sizes up, which would make a scan a pixel too large, and blur it.
    scale = dpi / _POINTS - 0.05 / max(page.get_size())
    bitmap = page.render(scale, rev_byteorder=True)
    pixels = bitmap.to_numpy()[..., :3].copy()
    bitmap.close()
    return pixels


def _read(path: Path, request: Request) -> Raster:
    with _document(path) as document:
        meaning = request.settle(len(document), f"{len(document)} pages", "time")
        meaning = 0 if len(document) == 1 else meaning
        pages = [document[meaning]] if isinstance(meaning, int) else list(document)
        if len({page.get_size() for page in pages}) > 1:
            raise InputError(
                "its pages differ in size; give the number of one, or write to a folder"
            )
        dpi = max(_resolution(page, request) for page in pages)
        request.admit(len(pages), *(round(x * dpi / _POINTS) for x in pages[0].get_size()[::-1]), 3)
        pixels = np.stack([_rendered(page, dpi) for page in pages])
    geometry = Geometry(format="PDF", spacing=(25.4 / dpi,) * 2, unit="mm")
    meaning = 0 if isinstance(meaning, int) else meaning
    return paged(pixels, meaning, spacing=geometry.spacing, geometry=geometry)


FORMAT = Format(
    "PDF", (".pdf",), lambda path, head: b"%PDF-" in head[:16], _describe, _read, options=("dpi",)
)
