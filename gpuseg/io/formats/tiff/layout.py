"""Which axes of a TIFF series are pages, and what those pages mean.

Axes have tifffile's letters: Y and X, S for a pixel's samples, C for channels, Z, T, and Q where
the file does not name one.
"""

import math
from typing import Any, NamedTuple

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.io.content import Pages, Request

PLANE_AXES = "YXSC"
_MEANINGS: dict[str, Pages] = {"Z": "depth", "T": "time", "C": "channels"}
# A last axis may be channels if the two before it are at least this many times as long.
_MIN_SIZE_PER_CHANNEL = 4


class Layout(NamedTuple):
    """How to read one series.

    Attributes:
        order: The permutation that gives the page axes, the rows, the columns, then all channels.
        page_names: The letters of the page axes, in the file's order. There are at most two.
        pages: What the first page axis is, or the index to take along it.
        is_volume_sequence: Whether there are both time and depth, and both are wanted.
    """

    order: list[int]
    page_names: str
    pages: Pages
    is_volume_sequence: bool

    @property
    def inner_meaning(self) -> Pages:
        """What the second page axis is."""
        return _MEANINGS.get(self.page_names[1], "depth")

    def arrange(self, values: Array) -> Array:
        """The series' array as `(*pages, H, W, C)`."""
        values = values.transpose(self.order)
        return values.reshape(*values.shape[: len(self.page_names) + 2], -1)


def axes_of(series: Any, request: Request) -> str:
    """tifffile's axes, unless an array with its channels last was saved as many narrow pages."""
    if not has_channels_last(series, request):
        return series.axes
    request.notes.append(
        f"read with its channels last, {series.shape}; --pages depth takes it as stored"
    )
    return series.axes.removesuffix("QYX") + "YXS"


def has_channels_last(series: Any, request: Request) -> bool:
    if series.kind != "shaped" or not series.axes.endswith("QYX") or request.view != "picture":
        return False
    *_, height, width, channels = series.shape
    if _MIN_SIZE_PER_CHANNEL * channels > min(height, width):
        return False
    if request.pages is None:
        return channels <= 4
    return request.pages == "channels"


def leading_axes(axes: str, series_count: int, request: Request) -> str:
    """`Geometry.lead` for a file of so many series with these axes."""
    lead = "".join(axis if axis in "ZT" else "?" for axis in axes if axis not in PLANE_AXES)
    if series_count > 1:
        return "?" + lead
    if not lead and "C" in axes:
        return request.unnamed_lead
    return lead


def layout_of(series: Any, request: Request) -> Layout:
    axes = axes_of(series, request)
    page_axes = _page_axes(axes, request)
    names = "".join(axes[index] for index in page_axes)
    is_volume_sequence = names in ("TZ", "ZT") and request.pages in (None, "time", "depth")

    counts = [series.shape[index] for index in page_axes]
    contents = "one picture"
    if page_axes:
        contents = f"{math.prod(counts)} pages, with axes {axes} {series.shape}"
    can_take_two = is_volume_sequence or isinstance(request.pages, int)
    if len(names) > (2 if can_take_two else 1):
        raise InputError(
            f"it holds {contents}; pick one along {names[0]} with pages=, or --pages NUMBER"
        )
    pages = request.settle(counts[0] if counts else 1, contents, _MEANINGS.get(names[:1]))

    if is_volume_sequence:
        page_axes = [axes.index("T"), axes.index("Z")]
    return Layout(_pages_first(axes, page_axes), names, pages, is_volume_sequence)


def _page_axes(axes: str, request: Request) -> list[int]:
    """The indices of the page axes. Channels serve as pages if there are no others to request."""
    indices = [index for index, axis in enumerate(axes) if axis not in PLANE_AXES]
    if not indices and "C" in axes and request.pages not in (None, "channels"):
        return [axes.index("C")]
    return indices


def _pages_first(axes: str, page_axes: list[int]) -> list[int]:
    plane_axes = [axes.index(axis) for axis in "YXCS" if axis in axes]
    return page_axes + [index for index in plane_axes if index not in page_axes]
