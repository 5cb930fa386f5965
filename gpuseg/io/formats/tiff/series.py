"""Which of a TIFF's directories are its pictures, and in which order a viewer numbers them."""

import math
from typing import Any

from gpuseg.io.content import Request
from gpuseg.io.formats.tiff import integrity
from gpuseg.io.formats.tiff.layout import PLANE_AXES, has_channels_last

# What tifffile and Bio-Formats call the pictures that a slide scanner adds to a slide.
_ASSOCIATED_NAMES = ("thumbnail", "label", "macro", "map", "overview", "probability")
# tifffile's letters for pages that the file does not explain.
_UNNAMED_AXES = "IQ"


def pictures_in(file: Any, request: Request) -> list[Any]:
    """The file's series, without reduced copies, masks, and a slide's label or thumbnail."""
    integrity.check_directories(file)
    integrity.admit_stated(file, request)
    largest = max(map(_area, file.series))
    pictures = [series for series in file.series if not _is_accessory(series, largest)]
    smaller = [level for series in pictures for level in _unmarked_levels(series)]
    if smaller and len(pictures) == 1 and request.pages is None:
        request.note_once(
            "its smaller pages were taken for reduced copies; --pages NUMBER reads one"
        )
    else:
        pictures += smaller
    if len(pictures) < 2:
        return pictures or file.series
    pages = [page for series in pictures for page in _as_pages(series, request)]
    if pictures[0].kind == "generic":  # tifffile has grouped these by shape.
        pages.sort(key=lambda page: page.keyframe.treeindex)
    return pages


def _unmarked_levels(series: Any) -> list[Any]:
    """The pages that tifffile takes for levels of a pyramid by their size alone."""
    if series.kind != "generic":
        return []
    smaller = series.levels[1:]
    return [x for x in smaller if not (x.keyframe.is_reduced or x.keyframe.is_subifd)]


def _area(series: Any) -> int:
    return series.keyframe.imagelength * series.keyframe.imagewidth


def _is_accessory(series: Any, largest_area: int) -> bool:
    if series.keyframe.is_reduced or series.keyframe.is_mask:
        return True
    name = series.name.lower().removesuffix(" image")
    # A series that tifffile wrote has whatever name its author chose.
    return series.kind != "shaped" and name in _ASSOCIATED_NAMES and _area(series) < largest_area


def _as_pages(series: Any, request: Request) -> list[Any]:
    """A run of plain pages as one series each. Any other series stays whole."""
    import tifffile

    lead = [axis for axis in series.axes if axis not in PLANE_AXES]
    is_run = len(lead) == 1 and lead[0] in _UNNAMED_AXES and series.kind in ("generic", "shaped")
    if not is_run or series.is_truncated or has_channels_last(series, request):
        return [series]
    if series.size == math.prod(series.keyframe.shape):
        return [series]
    return [tifffile.TiffPageSeries([page.aspage()], kind=series.kind) for page in series.pages]
