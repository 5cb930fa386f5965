"""What a caller asks of a file, and what every format does with its pages and its transparency."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.image.raster import Raster

Pages: TypeAlias = Literal["depth", "time", "channels"] | int | None

# Pixels times channels: a colour picture of 330 megapixels, or a volume of 1000³.
MAX_VALUES = 1_000_000_000
ORIENTATION_TAG = 274
BLENDED = "its transparency was laid over white; --pages channels keeps alpha as a band"
# For each EXIF orientation: whether to swap rows and columns, then the step along each.
_TURNS = {
    2: (False, 1, -1), 3: (False, -1, -1), 4: (False, -1, 1),
    5: (True, 1, 1), 6: (True, 1, -1), 7: (True, -1, -1), 8: (True, -1, 1),
}  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the caller has said of a file. Readers add to `notes` each convention that they apply.

    The `view` `"picture"` is what a viewer shows. `"paint"` is the same but keeps any alpha as the
    last channel, and `"numbers"` also leaves a palette's indices as they are.
    """

    variable: str | None = None
    pages: Pages = None
    dpi: float | None = None
    max_values: int = MAX_VALUES
    view: Literal["picture", "paint", "numbers"] = "picture"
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

    def admit(self, *shape: int) -> None:
        """Refuse a picture of this shape if it is too large. Call it before decoding."""
        if (count := math.prod(map(int, shape))) > self.max_values:
            raise InputError(
                f"its header states the shape {tuple(map(int, shape))}, which is {count:,} values, "
                f"over the limit of {self.max_values:,}; raise that with max_values=, or "
                "--max-values on the command line"
            )

    def settle(self, count: int, found: str, stated: Pages = None) -> Pages:
        """How to take `count` pages: as the caller says, or else as the file has `stated`."""
        pages = self.pages
        if pages is None:
            pages = stated or (0 if count == 1 else None if self.view == "picture" else "depth")
        if pages is None:
            raise InputError(
                f"it holds {found}; say what they are with pages=, or --pages on the command line: "
                f"depth, time, channels, or the number of one, from 0 to {count - 1}"
            )
        if isinstance(pages, int) and not 0 <= pages < count:
            raise InputError(f"it holds {found}, numbered from 0, so there is no page {pages}")
        return pages

    def one_page(self) -> None:
        """For a file that has no other."""
        self.settle(1, "one picture")


def paged(
    pages: Array,
    meaning: Pages,
    *,
    valid: Array | None = None,
    spacing: Sequence[float] | None = None,
    geometry: Any = None,
) -> Raster:
    """From `(N,H,W)` or `(N,H,W,C)`, once `Request.settle` has given their meaning.

    `valid` is `(N,H,W)`, and `spacing` has two entries, or three with the pages' first.
    """
    pages, axes = pages[..., None] if pages.ndim == 3 else pages, "YXC"
    if isinstance(meaning, int):
        pages, valid = pages[meaning], None if valid is None else valid[meaning]
    elif meaning == "channels":
        pages, valid = (
            np.concatenate(list(pages), -1),
            None if valid is None else np.asarray(valid.all(0)),
        )
    else:
        axes = "ZYXC" if meaning == "depth" else "TYXC"
    return raster_of(pages, axes, valid=valid, spacing=spacing, geometry=geometry)


def raster_of(
    pixels: Array,
    axes: str,
    *,
    valid: Array | None = None,
    spacing: Sequence[float] | None = None,
    geometry: Any = None,
) -> Raster:
    """From an array whose `axes` end in C, as `read_raster` gives it: channels before space."""
    pixels = pixels[..., None] if pixels.ndim < len(axes) else pixels
    if pixels.size == 0:
        raise InputError(f"it is empty, with shape {pixels.shape}")
    lead = int(axes[0] == "T")
    space = axes[lead:-1]
    known = spacing is not None and len(spacing) >= len(space)
    # Copied by NumPy. In a thread that reads ahead, PyTorch would start a second pool of threads,
    # which slows the solver's.
    return Raster(
        np.ascontiguousarray(np.moveaxis(pixels, -1, lead)),
        axes[:lead] + "C" + space,
        valid=None if valid is None or valid.all() else valid,
        spacing=spacing[-len(space) :] if spacing is not None and known else None,
        geometry=geometry,
    )


def has_data(pixels: Array, nodata: float, axis: int = -1) -> Array:
    """False where the channels along `axis` hold `nodata`.

    One such channel spoils a pixel, except in 8 bits, where 0 and 255 are also parts of real colours.
    """
    if math.isnan(nodata):
        return np.asarray(np.isfinite(pixels).all(axis))
    if pixels.dtype.kind != "f":
        same = pixels == nodata
    elif abs(nodata) > 1e30:  # The limits of a type are written with all manner of rounding.
        same = pixels < -1e30 if nodata < 0 else pixels > 1e30
    else:
        same = (pixels == pixels.dtype.type(nodata)) | np.isnan(pixels)
    return ~(same.all(axis) if pixels.itemsize == 1 else same.any(axis))


def opaque_level(pixels: Array) -> float:
    return 1.0 if pixels.dtype.kind in "fb" else np.iinfo(pixels.dtype).max


def over_white(
    pixels: Array, request: Request, *, premultiplied: bool = False, white: float | None = None
) -> Array:
    """Without the last channel, which is the opacity."""
    white = white or opaque_level(pixels)
    colors = pixels[..., :-1].copy()
    # Row by row, so that a huge picture is never held as floats.
    for row, alpha in zip(colors, pixels[..., -1:], strict=True):
        if (alpha != white).any():
            request.notes.extend({BLENDED}.difference(request.notes))
            opacity = alpha / np.float32(white)
            shown = (row if premultiplied else row * opacity) + white * (1 - opacity)
            row[...] = shown if pixels.dtype.kind == "f" else shown.round().clip(0, white)
    return colors


def upright(pixels: Array, orientation: int, lead: int = 0) -> Array:
    """Turned as an EXIF `orientation` asks. `lead` axes come before the rows."""
    swap, rows, columns = _TURNS.get(orientation, (False, 1, 1))
    turned = pixels.swapaxes(lead, lead + 1) if swap else pixels
    return turned[(slice(None),) * lead + (slice(None, None, rows), slice(None, None, columns))]
