"""What a caller asks of a file, and what every format does with its pages and its transparency."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.image.arrays import as_tensor, find_missing, holds_nodata, missing_pixels
from gpuseg.image.raster import Raster
from gpuseg.io.geometry import Geometry

Pages: TypeAlias = Literal["depth", "time", "channels"] | int | None
View: TypeAlias = Literal["picture", "paint", "numbers"]

# Pixels times channels: a colour picture of 330 megapixels, or a volume of 1000³.
MAX_VALUES = 1_000_000_000
ORIENTATION_TAG = 274
BLENDED = "its transparency was laid over white; --pages channels keeps alpha as a band"
_DEAD_BAND = "a band with no data at all was set to 0, and makes no pixel missing"


class _Turn(NamedTuple):
    """What makes a picture upright: a swap of rows and columns, then a step along each."""

    swap: bool = False
    row_step: int = 1
    column_step: int = 1


_EXIF_TURNS = {
    2: _Turn(column_step=-1),
    3: _Turn(row_step=-1, column_step=-1),
    4: _Turn(row_step=-1),
    5: _Turn(swap=True),
    6: _Turn(swap=True, column_step=-1),
    7: _Turn(swap=True, row_step=-1, column_step=-1),
    8: _Turn(swap=True, row_step=-1),
}


class Pixels(NamedTuple):
    """Decoded values with their channels last, and where they hold data, or None for everywhere."""

    values: Array
    valid: Array | None

    def select(self, pages: int | Array) -> "Pixels":
        """Indexed along the first axis."""
        return Pixels(self.values[pages], None if self.valid is None else self.valid[pages])

    def upright(self, orientation: int, lead: int) -> "Pixels":
        """Turned as an EXIF `orientation` asks. `lead` axes come before the rows."""
        valid = None if self.valid is None else upright(self.valid, orientation, lead)
        return Pixels(upright(self.values, orientation, lead), valid)


@dataclass(frozen=True, kw_only=True)
class Request:
    """How the caller wants a file read. Readers add to `notes` each convention that they apply.

    The `view` `"picture"` is what a viewer shows. `"paint"` is the same but keeps any alpha as the
    last channel, and `"numbers"` also leaves a palette's indices as they are.
    """

    variable: str | None = None
    pages: Pages = None
    dpi: float | None = None
    max_values: int = MAX_VALUES
    view: View = "picture"
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        is_number = isinstance(self.pages, int) and not isinstance(self.pages, bool)
        if not is_number and self.pages not in (None, "depth", "time", "channels"):
            raise InputError(
                f"pages must be 'depth', 'time', 'channels' or a number; got {self.pages!r}"
            )
        if self.dpi is not None:
            checks.number("dpi", self.dpi)

    @property
    def keeps_alpha(self) -> bool:
        return self.view != "picture" or self.pages == "channels"

    @property
    def wants_stack(self) -> bool:
        """Whether pages are to become an axis of depth or time."""
        return self.pages in ("depth", "time")

    @property
    def unnamed_lead(self) -> str:
        """`Geometry.lead` for a file that does not name the axis of its pages."""
        return "?" if self.wants_stack else ""

    def note_once(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def admit(self, *shape: int) -> None:
        """Refuse a picture of this shape if it is too large. Call it before decoding."""
        shape = tuple(map(int, shape))
        count = math.prod(shape)
        if count > self.max_values:
            raise InputError(
                f"its header states the shape {shape}, which is {count:,} values, "
                f"over the limit of {self.max_values:,}; raise that with max_values=, or "
                "--max-values on the command line"
            )

    def settle(self, count: int, found: str, stated: Pages = None) -> Pages:
        """How to take `count` pages: as the caller asks, or else as the file has `stated`.

        `found` describes the file's contents in an error.
        """
        pages = self.pages
        if pages is None:
            pages = stated or self._default_pages(count)
        if pages is None:
            raise InputError(
                f"it holds {found}; say what they are with pages=, or --pages on the command line: "
                f"depth, time, channels, or the number of one, from 0 to {count - 1}"
            )
        if isinstance(pages, int) and not 0 <= pages < count:
            raise InputError(f"it holds {found}, numbered from 0, so there is no page {pages}")
        return pages

    def _default_pages(self, count: int) -> Pages:
        if count == 1:
            return 0
        # A picture's pages could be anything, but those of labels or scribbles are slices.
        return None if self.view == "picture" else "depth"

    def one_page(self) -> None:
        """Check the request against a file that holds a single picture."""
        self.settle(1, "one picture")


def paged(
    pages: Array,
    meaning: Pages,
    *,
    valid: Array | None = None,
    spacing: Sequence[float] | None = None,
    geometry: Geometry | None = None,
) -> Raster:
    """From `(N,H,W)` or `(N,H,W,C)`, once `Request.settle` has given their meaning.

    `valid` is `(N,H,W)`, and `spacing` has two entries, or three with the pages' first.
    """
    if pages.ndim == 3:
        pages = pages[..., None]
    axes = "YXC"
    if isinstance(meaning, int):
        pages, valid = Pixels(pages, valid).select(meaning)
    elif meaning == "channels":
        pages, valid = _as_channels(pages, valid)
    else:
        axes = "ZYXC" if meaning == "depth" else "TYXC"
    return raster_of(pages, axes, valid=valid, spacing=spacing, geometry=geometry)


def _as_channels(pages: Array, valid: Array | None) -> Pixels:
    """A page with no data at all becomes 0, and the others decide which pixels are missing."""
    if valid is None:
        return Pixels(np.concatenate(list(pages), -1), None)
    is_usable = np.asarray(valid.any((1, 2)) | ~valid.any())
    bands = [
        page if usable else np.zeros_like(page)
        for page, usable in zip(pages, is_usable, strict=True)
    ]
    return Pixels(np.concatenate(bands, -1), np.asarray(valid[is_usable].all(0)))


def raster_of(
    pixels: Array,
    axes: str,
    *,
    valid: Array | None = None,
    spacing: Sequence[float] | None = None,
    geometry: Geometry | None = None,
) -> Raster:
    """From an array whose `axes` end in C, as `read_raster` gives it: channels before space."""
    if pixels.ndim < len(axes):
        pixels = pixels[..., None]
    if pixels.size == 0:
        raise InputError(f"it is empty, with shape {pixels.shape}")
    time = "T" if axes.startswith("T") else ""
    space = axes.removeprefix("T").removesuffix("C")
    if valid is not None and valid.all():
        valid = None
    if spacing is not None:
        spacing = spacing[-len(space) :] if len(spacing) >= len(space) else None
    # Copied by NumPy. In a prefetching thread, PyTorch would start a second pool of threads, which
    # slows the solver's.
    values = np.ascontiguousarray(np.moveaxis(pixels, -1, len(time)))
    return Raster(values, time + "C" + space, valid=valid, spacing=spacing, geometry=geometry)


def has_data(pixels: Array, nodata: float, axis: int = -1) -> Array:
    """False where the channels along `axis` hold `nodata`."""
    return ~missing_pixels(holds_nodata(pixels, nodata), pixels, axis)


def without_nodata(pixels: Array, nodata: float, request: Request) -> Pixels:
    """For `(..., H, W, C)`. A band that is all nodata becomes 0, and the others decide."""
    values, missing = find_missing(pixels, holds_nodata(pixels, nodata), -1, (-3, -2))
    if values is not pixels:
        request.note_once(_DEAD_BAND)
    return Pixels(values, ~missing)


def with_nodata(raster: Raster, nodata: float) -> Raster:
    """A file's raster, with the missing data that the caller has named."""
    axis = raster.axes.index("C")
    request = Request(notes=list(raster.notes))
    values, valid = without_nodata(np.moveaxis(raster.values.numpy(), axis, -1), nodata, request)
    assert valid is not None
    tensor = as_tensor("values", np.moveaxis(values, -1, axis))
    return replace(raster, values=tensor, notes=tuple(request.notes)).within(valid)


def opaque_level(pixels: Array) -> float:
    return 1.0 if pixels.dtype.kind in "fb" else np.iinfo(pixels.dtype).max


def over_white(
    pixels: Array, request: Request, *, premultiplied: bool = False, white: float | None = None
) -> Array:
    """The colours composited over white. The last channel is the opacity, and is dropped."""
    white = white or opaque_level(pixels)
    colors = pixels[..., :-1].copy()
    # Row by row, so that a huge picture is never held as floats.
    for row, alpha in zip(colors, pixels[..., -1:], strict=True):
        if (alpha == white).all():
            continue
        request.note_once(BLENDED)
        opacity = alpha / np.float32(white)
        foreground = row if premultiplied else row * opacity
        blended = foreground + white * (1 - opacity)
        row[...] = blended if pixels.dtype.kind == "f" else blended.round().clip(0, white)
    return colors


def upright(pixels: Array, orientation: int, lead: int = 0) -> Array:
    """Turned as an EXIF `orientation` asks. `lead` axes come before the rows."""
    turn = _EXIF_TURNS.get(orientation, _Turn())
    if turn.swap:
        pixels = pixels.swapaxes(lead, lead + 1)
    leading = (slice(None),) * lead
    return pixels[*leading, :: turn.row_step, :: turn.column_step]


def orientation_of(*, swap: bool, row_step: int, column_step: int) -> int:
    """The EXIF orientation that swaps rows and columns, or not, and then steps so along each."""
    turn = _Turn(swap, row_step, column_step)
    return next((number for number, other in _EXIF_TURNS.items() if other == turn), 1)


def swaps_axes(orientation: int) -> bool:
    """Whether an EXIF `orientation` exchanges rows and columns."""
    return _EXIF_TURNS.get(orientation, _Turn()).swap
