"""DICOM, by pydicom: one file, one of many frames, or a folder that holds a series.

Only pixels and geometry are read. No field that describes the patient is retained or shown.
"""

from dataclasses import replace
from pathlib import Path

from gpuseg.image.raster import Raster
from gpuseg.io.content import Request, paged
from gpuseg.io.formats.base import Format
from gpuseg.io.formats.dicom.header import SUFFIXES, claims
from gpuseg.io.formats.dicom.pixels import decode_series
from gpuseg.io.formats.dicom.placement import place
from gpuseg.io.formats.dicom.series import (
    frame_count,
    headers_in,
    is_volume,
    select_series,
    series_among,
)
from gpuseg.io.geometry import Geometry

__all__ = ["FORMAT", "headers_in", "is_volume", "series_among"]


def _describe(path: Path, request: Request) -> Geometry:
    return place(select_series(path, request), request).geometry


def _read(path: Path, request: Request) -> Raster:
    series = select_series(path, request)
    shape = series[0].shape
    request.admit(frame_count(series), shape.rows, shape.columns, shape.samples)
    placement = place(series, request)
    frames = decode_series(series).select(placement.order)
    geometry = placement.geometry
    raster = paged(frames.values, placement.pages, valid=frames.valid, spacing=geometry.spacing)
    return replace(raster, geometry=geometry)


def _side_files(path: Path, request: Request) -> list[Path]:
    if not path.is_dir():
        return []
    return [header.path for header in select_series(path, request)]


FORMAT = Format("DICOM", SUFFIXES, claims, _describe, _read, _side_files, options=("variable",))
