"""PDF pages as a viewer shows them, by pypdfium2."""

import math
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg.core.errors import InputError
from gpuseg.image.raster import Raster
from gpuseg.io.content import Pages, Request, paged
from gpuseg.io.formats.base import Format
from gpuseg.io.formats.pdf import document as documents
from gpuseg.io.formats.pdf import drawing, integrity, objects, resolution
from gpuseg.io.geometry import Geometry

_MAGIC = b"%PDF-"
_BLANKS = b"\0\t\n\f\r \xef\xbb\xbf"
# Programs round the size of a sheet of paper to whole points.
_SAME_PAPER_MM = 0.5


class _Plan(NamedTuple):
    """How to draw one page."""

    number: int
    grid: drawing.Grid
    mask_sizes: dict[drawing.Size, drawing.Size]


def _claims(path: Path, head: bytes) -> bool:
    """Viewers allow anything before the header, but so an archive of PDFs would pass for one."""
    if path.suffix.lower() == ".pdf":
        return _MAGIC in head
    return _MAGIC in head.lstrip(_BLANKS)[:16]


def page_count(path: Path) -> int:
    """The pages to read. If the last ones are missing, one stands for them all, and is refused."""
    with documents.opened(path) as document:
        return min(len(document), documents.pages_present(document) + 1)


def _describe(path: Path, request: Request) -> Geometry:
    is_stack = not isinstance(request.pages, int) and page_count(path) > 1
    return Geometry(format="PDF", lead="T" if is_stack else "")


def _read(path: Path, request: Request) -> Raster:
    with documents.opened(path) as document:
        count = len(document)
        meaning = request.settle(count, f"{count} pages", "time")
        numbers = [meaning] if isinstance(meaning, int) else range(count)
        documents.check_has_page(document, numbers[-1])
        documents.note_losses(document, request)
        if isinstance(meaning, int) or count == 1:
            meaning = 0
        return _read_pages(document, numbers, meaning, request)


def _read_pages(document: Any, numbers: Sequence[int], meaning: Pages, request: Request) -> Raster:
    plans = []
    for number in numbers:
        plans.append(_plan(document, number, request))
        request.admit(len(numbers), *plans[-1].grid.shape, 3)
    grid = _common_grid([plan.grid for plan in plans])
    pixels = np.empty((len(plans), *grid.shape, 3), np.uint8)
    for plan, target in zip(plans, pixels, strict=True):
        with closing(document[plan.number]) as page:
            drawing.align(drawing.layers_of(page, plan.mask_sizes), grid)
            target[...] = drawing.render(page, grid.shape)
    geometry = Geometry(format="PDF", spacing=grid.spacing, unit="mm")
    return paged(pixels, meaning, spacing=geometry.spacing, geometry=geometry)


def _plan(document: Any, number: int, request: Request) -> _Plan:
    # The streams are checked first, since PDFium inflates them as it loads the page.
    entries = objects.page_entries(document, number)
    pictures = integrity.checked_pictures(entries, request)
    mask_sizes = resolution.mask_sizes(pictures)
    with closing(document[number]) as page:
        layers = drawing.layers_of(page, mask_sizes)
        for layer in layers:
            integrity.check_decodes(layer.image, request)
        paper = resolution.paper_size(page, entries)
        return _Plan(number, resolution.grid_for(page, paper, layers, request.dpi), mask_sizes)


def _common_grid(grids: list[drawing.Grid]) -> drawing.Grid:
    finest = max(grids, key=lambda grid: math.prod(grid.shape))
    if any(math.dist(grid.paper, finest.paper) > _SAME_PAPER_MM for grid in grids):
        raise InputError("its pages differ in size; give the number of one, or write to a folder")
    return finest


FORMAT = Format("PDF", (".pdf",), _claims, _describe, _read, options=("dpi",))
