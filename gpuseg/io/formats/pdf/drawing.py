"""Where a page's pictures lie, and drawing the page on a grid of pixels.

A pair is along y and then x, as the page is shown, unless it is a picture's own `Size`.
"""

import ctypes
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpuseg.core.tensors import Array
from gpuseg.io.formats.pdf.document import pdfium

# A picture's width and height in pixels.
Size: TypeAlias = tuple[int, int]

# PDFium rounds a picture's edges outwards, which would make it a pixel too large, and blur it. So
# the edges are put this many pixels inside.
_ROUNDING_MARGIN = 0.05


class Grid(NamedTuple):
    """The size of a page, and of its pixels, in millimetres."""

    paper: tuple[float, float]
    spacing: tuple[float, float]

    @property
    def extent(self) -> Array:
        """The size of the page in pixels, before rounding."""
        return np.divide(self.paper, self.spacing)

    @property
    def shape(self) -> tuple[int, int]:
        height, width = (max(round(length), 1) for length in self.extent.tolist())
        return height, width


class Layer(NamedTuple):
    """A picture on a page.

    Attributes:
        image: PDFium's object.
        size: That of the picture, or of its mask if that is finer.
        matrix: 3×3, from the picture's unit square to the page as a unit square, y first.
    """

    image: Any
    size: Size
    matrix: Array

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest corner of the box around it."""
        edges = self.matrix[:2, :2]
        origin = self.matrix[:2, 2]
        return origin + edges.clip(max=0).sum(1), origin + edges.clip(min=0).sum(1)

    @property
    def coverage(self) -> float:
        """The share of the page that it covers."""
        low, high = self.bounds
        shown = np.prod(high.clip(0, 1) - low.clip(0, 1))
        return float(min(shown, abs(np.linalg.det(self.matrix))))

    @property
    def pixel_steps(self) -> Array:
        """Its columns are the steps on the page from a pixel to the next, along each own axis."""
        return self.matrix[:2, :2] / self.size


def layers_of(page: Any, mask_sizes: dict[Size, Size]) -> list[Layer]:
    """The pictures that lie on the page."""
    to_shown = np.linalg.inv(_from_shown(page))
    layers = []
    for image in page.get_objects([pdfium().raw.FPDF_PAGEOBJ_IMAGE]):
        size = image.get_px_size()
        layers.append(Layer(image, mask_sizes.get(size, size), to_shown @ _to_page(image)))
    return [layer for layer in layers if layer.coverage > 0]


def _from_shown(page: Any) -> Array:
    """The matrix from the page as a unit square, cropped and turned, to the page's own space."""
    corners = []
    for column, row in ((0, 0), (0, 1), (1, 0)):
        x, y = ctypes.c_double(), ctypes.c_double()
        pdfium().raw.FPDF_DeviceToPage(page, 0, 0, 1, 1, 0, column, row, x, y)
        corners.append(np.array([x.value, y.value, 1]))
    origin, below, beside = corners
    return np.column_stack([below - origin, beside - origin, origin])


def _to_page(item: Any) -> Array:
    """An object is placed by its own matrix, and by those of the forms that hold it."""
    matrix = np.eye(3)
    while item is not None:
        a, b, c, d, e, f = item.get_matrix().get()
        matrix = np.array([[a, c, e], [b, d, f], [0, 0, 1]]) @ matrix
        item = item.container
    return matrix


def align(layers: list[Layer], grid: Grid) -> None:
    """Move each picture that has the grid's resolution onto it, so that it is not resampled."""
    for layer in layers:
        edges = layer.matrix[:2, :2] * grid.extent[:, None]
        directions = np.sign(edges.round())
        whole_size = directions * layer.size
        is_square_on = np.count_nonzero(directions) == 2
        if not is_square_on or np.abs(edges - whole_size).max() > 0.5:
            continue
        low = np.floor(layer.bounds[0] * grid.extent + 0.5 + _ROUNDING_MARGIN)
        new_size = whole_size - 2 * _ROUNDING_MARGIN * directions
        origin = low + _ROUNDING_MARGIN - new_size.clip(max=0).sum(1)
        wanted = np.eye(3)
        wanted[:2] = np.column_stack([new_size, origin]) / np.array(grid.shape)[:, None]
        _place(layer.image, wanted)


def _place(image: Any, shown: Array) -> None:
    to_shown = np.linalg.inv(_from_shown(image.page)) @ _to_page(image.container)
    own = np.linalg.solve(to_shown, shown)
    image.set_matrix(pdfium().PdfMatrix(*own[:2].T.ravel().tolist()))


def render(page: Any, shape: tuple[int, int], *, annotations: bool = True) -> Array:
    """`(H,W,3)`, over white. pypdfium2's own `render` has only one scale for both axes."""
    raw = pdfium().raw
    height, width = shape
    flags = raw.FPDF_REVERSE_BYTE_ORDER | (raw.FPDF_ANNOT if annotations else 0)
    bitmap = pdfium().PdfBitmap.new_native(width, height, raw.FPDFBitmap_BGR, rev_byteorder=True)
    with closing(bitmap):
        bitmap.fill_rect((255, 255, 255, 255), 0, 0, width, height)
        arguments = (bitmap, page, 0, 0, width, height, 0, flags)
        raw.FPDF_RenderPageBitmap(*arguments)
        if annotations and raw.FPDFPage_GetAnnotCount(page):
            with _form_environment(page) as forms:
                raw.FPDF_FFLDraw(forms, *arguments)
        return bitmap.to_numpy().copy()


@contextmanager
def _form_environment(page: Any) -> Iterator[Any]:
    """What draws a form's fields. pypdfium2 makes none if merging has lost the list of fields."""
    raw = pdfium().raw
    callbacks = raw.FPDF_FORMFILLINFO(version=2)
    forms = raw.FPDFDOC_InitFormFillEnvironment(page.pdf, callbacks)
    raw.FORM_OnAfterLoadPage(page, forms)
    try:
        yield forms
    finally:
        raw.FORM_OnBeforeClosePage(page, forms)
        raw.FPDFDOC_ExitFormFillEnvironment(forms)
