"""The grid of pixels for a page: that of its scan, or else one on which print can be read."""

from typing import Any

import numpy as np

from gpuseg.core.tensors import Array
from gpuseg.io.formats.pdf import defaults
from gpuseg.io.formats.pdf.document import pdfium
from gpuseg.io.formats.pdf.drawing import Grid, Layer, Size, render
from gpuseg.io.formats.pdf.integrity import masks_of, size_of
from gpuseg.io.formats.pdf.objects import Entries
from gpuseg.io.geometry import MM_PER_INCH

_MM_PER_POINT = MM_PER_INCH / 72


def paper_size(page: Any, entries: Entries) -> tuple[float, float]:
    """The height and width in millimetres, as shown. PDFium leaves out the page's UserUnit."""
    unit = entries.get("UserUnit")
    if not isinstance(unit, float) or unit <= 0:
        unit = 1.0
    width, height = page.get_size()
    return height * unit * _MM_PER_POINT, width * unit * _MM_PER_POINT


def mask_sizes(pictures: list[Entries]) -> dict[Size, Size]:
    """The size of the finest mask on pictures of each size. A layered scan has its ink in one."""
    sizes: dict[Size, Size] = {}
    for picture in pictures:
        own = size_of(picture)
        candidates = [sizes.get(own, own), *map(size_of, masks_of(picture))]
        sizes[own] = max(candidates, key=lambda size: size[0] * size[1])
    return sizes


def grid_for(page: Any, paper: tuple[float, float], layers: list[Layer], dpi: float | None) -> Grid:
    """`dpi` is the caller's, if any."""
    if dpi is not None:
        return _square_grid(paper, dpi)
    resolutions = [_dpi(layer, paper) for layer in layers]
    scan = _scan_dpi(layers, resolutions)
    if scan is None:
        return _square_grid(paper, defaults.DPI)
    # Ink may lie in small, finer patches over a coarse picture of the paper.
    finest = min(max(each.max() for each in resolutions), defaults.DPI)
    if finest > defaults.SAME_RESOLUTION * scan.max():
        scan = np.full(2, finest)
    if _suits_print(scan) or not _shows_more_than_pictures(page):
        height, width = (MM_PER_INCH / scan).tolist()
        return Grid(paper, (height, width))
    return _square_grid(paper, defaults.DPI)


def _square_grid(paper: tuple[float, float], dpi: float) -> Grid:
    return Grid(paper, (MM_PER_INCH / dpi, MM_PER_INCH / dpi))


def _dpi(layer: Layer, paper: tuple[float, float]) -> Array:
    """Along those of its axes that are nearest to the page's y and x."""
    steps = layer.pixel_steps * np.array(paper)[:, None]
    dpi = MM_PER_INCH / np.linalg.norm(steps, axis=0)
    is_sideways = abs(steps[0, 0]) > abs(steps[1, 0])
    return dpi if is_sideways else dpi[::-1]


def _scan_dpi(layers: list[Layer], resolutions: list[Array]) -> Array | None:
    """The finest at which pictures cover enough of the page. A scan may be cut into strips."""
    covered = 0.0
    for layer, dpi in sorted(zip(layers, resolutions, strict=True), key=lambda x: -x[1].prod()):
        covered += layer.coverage
        if covered >= defaults.MIN_SCAN_COVERAGE:
            return dpi
    return None


def _suits_print(dpi: Array) -> bool:
    is_square = dpi.max() < defaults.SAME_RESOLUTION * dpi.min()
    return bool(is_square and dpi.min() >= defaults.MIN_LEGIBLE_DPI)


def _shows_more_than_pictures(page: Any) -> bool:
    """Found by drawing, since recognised text is hidden in many ways. This spoils `page`."""
    raw = pdfium().raw
    marks = list(
        page.get_objects([raw.FPDF_PAGEOBJ_TEXT, raw.FPDF_PAGEOBJ_PATH, raw.FPDF_PAGEOBJ_SHADING])
    )
    if not marks and not raw.FPDFPage_GetAnnotCount(page):
        return False
    shape = (defaults.TRIAL_SIZE, defaults.TRIAL_SIZE)
    whole = render(page, shape)
    for mark in marks:
        raw.FPDFPageObj_SetIsActive(mark, False)
    return not np.array_equal(whole, render(page, shape, annotations=False))
