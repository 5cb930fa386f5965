"""DICOM, by pydicom: one file, one of many frames, or a folder that holds a series.

Only pixels and geometry are read. No field that describes the patient is retained or shown.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpuseg.core.errors import InputError
from gpuseg.image.raster import Raster
from gpuseg.io.content import Request, paged
from gpuseg.io.formats import volumes
from gpuseg.io.formats.base import Format
from gpuseg.io.formats.dicom import tiles
from gpuseg.io.formats.dicom.files import SUFFIXES, claims
from gpuseg.io.formats.dicom.header import Header
from gpuseg.io.formats.dicom.pixels import decode_frames
from gpuseg.io.formats.dicom.placement import Placement, place
from gpuseg.io.formats.dicom.series import (
    frame_count,
    headers_in,
    is_volume,
    select_series,
    series_among,
)
from gpuseg.io.geometry import Geometry

__all__ = ["FORMAT", "headers_in", "is_volume", "series_among"]

# Each frame costs time and memory, however small it is. So a file may have this many, or as many
# frames of 128×128 as `max_values` allows.
_MAX_FRAMES = 1 << 16
_VALUES_A_FRAME = 128 * 128


def _placed(series: Sequence[Header], request: Request) -> Placement:
    """Nothing that grows with the number of frames is made until that has been admitted."""
    first = series[0]
    request.admit(frame_count(series), *first.shape[1:])
    frames = max(header.shape.frames for header in series)
    limit = max(_MAX_FRAMES, request.max_values // _VALUES_A_FRAME)
    if frames > limit:
        raise InputError(
            f"its header states {frames:,} frames, over the limit of {limit:,}; "
            "that grows with max_values=, or --max-values on the command line"
        )
    if first.tiling is not None:
        return _placed_slide(first, first.tiling, request)
    if first.is_mosaic:
        request.note_once(
            "it is a Siemens mosaic, whose slices were left side by side; dcm2niix makes a volume"
        )
    return place(series, request)


def _placed_slide(header: Header, tiling: tiles.Tiling, request: Request) -> Placement:
    """Its pages are its focal planes."""
    shape = header.shape
    request.admit(tiling.planes, tiling.rows, tiling.columns, tiling.paths * shape.samples)
    tiles.check_count(tiling, shape.frames, shape.rows, shape.columns)
    pages = request.settle(tiling.planes, f"{tiling.planes} focal planes", "depth")
    if tiling.planes == 1:
        pages = 0
    spacing = header.stated[0].pixel_spacing
    if spacing is not None and pages == "depth" and header.step:
        spacing = (abs(header.step), *spacing)
    lead = volumes.lead_of(pages)
    geometry = Geometry(format="DICOM", lead=lead, spacing=spacing, unit="mm")
    return Placement(geometry, np.arange(0), pages)


def _describe(path: Path, request: Request) -> Geometry:
    return _placed(select_series(path, request), request).geometry


def _read(path: Path, request: Request) -> Raster:
    series = select_series(path, request)
    geometry, order, pages = _placed(series, request)
    if series[0].tiling is None:
        values, valid = decode_frames(series, order)
    else:
        values, valid = tiles.assembled(decode_frames(series, None).values, series[0].tiling)
    if order.ndim == 2:
        return volumes.paged_volumes(values, pages, valid=valid, geometry=geometry)
    return paged(values, pages, valid=valid, spacing=geometry.spacing, geometry=geometry)


def _side_files(path: Path, request: Request) -> list[Path]:
    if not path.is_dir():
        return []
    return [header.path for header in select_series(path, request)]


FORMAT = Format("DICOM", SUFFIXES, claims, _describe, _read, _side_files, options=("variable",))
