"""What a reader found in a file, and how a stack of pages is to be taken."""

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
from PIL import Image

from gpuseg.core.errors import InputError
from gpuseg.io.limit import MAX_VALUES, check_size

Array: TypeAlias = np.ndarray[Any, Any]
Pages: TypeAlias = Literal["depth", "time", "channels"] | int | None

ORIENTATION_TAG = 274
# For each EXIF orientation: whether to swap rows and columns, then the step along each.
_TURNS = {
    2: (False, 1, -1), 3: (False, -1, -1), 4: (False, -1, 1),
    5: (True, 1, 1), 6: (True, 1, -1), 7: (True, -1, -1), 8: (True, -1, 1),
}  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the caller has said of a file. `labels` asks for stored numbers, not for what shows."""

    variable: str | None = None
    pages: Pages = None
    max_values: int = MAX_VALUES
    labels: bool = False
    keep_alpha: bool = False

    def __post_init__(self) -> None:
        is_number = isinstance(self.pages, int) and not isinstance(self.pages, bool)
        if not is_number and self.pages not in (None, "depth", "time", "channels"):
            raise InputError(
                f"pages must be 'depth', 'time', 'channels' or a number; got {self.pages!r}"
            )

    def admit(self, *shape: int) -> None:
        check_size(shape, self.max_values)

    def settle(self, count: int, found: str, stated: Pages = None) -> Pages:
        """How to take `count` pages: as the caller says, or else as the file has `stated`."""
        pages = (
            self.pages if self.pages is not None else stated or ("depth" if self.labels else None)
        )
        if pages is None:
            raise InputError(
                f"it holds {found}; say what they are with pages=, or --pages on the command line: "
                f"depth, time, channels, or the number of one, from 0 to {count - 1}"
            )
        if isinstance(pages, int) and not 0 <= pages < count:
            raise InputError(f"it holds {found}, numbered from 0, so there is no page {pages}")
        return pages


@dataclass(frozen=True)
class Content:
    """An upright picture: a PIL image, or an array `(H,W)` or `(H,W,C)`.

    A `stack` is an array `(N,H,W,C)`. `note` tells the user of a convention that was applied.
    """

    pixels: Image.Image | Array
    stack: Literal["depth", "time"] | None = None
    spacing: tuple[float, ...] | None = None
    note: str | None = None

    @classmethod
    def of_pages(
        cls, pages: Array, meaning: Pages, spacing: tuple[float, ...] | None = None
    ) -> "Content":
        """From `(N,H,W)` or `(N,H,W,C)`, once `Request.settle` has given their meaning."""
        pages = pages[..., None] if pages.ndim == 3 else pages
        if isinstance(meaning, int):
            return cls(np.array(pages[meaning]))
        if meaning == "channels":
            return cls(np.concatenate(list(pages), -1))
        return replace(cls(pages, meaning), spacing=spacing if meaning == "depth" else None)


def over_white(pixels: Array, *, premultiplied: bool = False, white: float | None = None) -> Array:
    """Without the last channel, which is the opacity."""
    is_float = pixels.dtype.kind == "f"
    white = white or (1.0 if is_float else np.iinfo(pixels.dtype).max)
    colors = pixels[..., :-1].copy()
    # Row by row, so that a huge picture is never held as floats.
    for row, alpha in zip(colors, pixels[..., -1:], strict=True):
        if (alpha != white).any():
            opacity = alpha / np.float32(white)
            shown = (row if premultiplied else row * opacity) + white * (1 - opacity)
            row[...] = shown if is_float else shown.round().clip(0, white)
    return colors


def upright(pixels: Array, orientation: int, lead: int = 0) -> Array:
    """Turned as an EXIF `orientation` asks. `lead` axes come before the rows."""
    swap, rows, columns = _TURNS.get(orientation, (False, 1, 1))
    turned = pixels.swapaxes(lead, lead + 1) if swap else pixels
    return turned[(slice(None),) * lead + (slice(None, None, rows), slice(None, None, columns))]
