"""The geometry in a TIFF's tags: the size of a voxel, and its place on the Earth."""

import math
import re
from typing import Any, NamedTuple

from gpuseg.io.content import ORIENTATION_TAG, swaps_axes
from gpuseg.io.formats.tiff import tags
from gpuseg.io.geometry import Geometry, Tag, are_lengths, converted

_ASCII_TYPE = 2
_APERIO_PIXEL_SIZE = re.compile(r"\AAperio.*\|MPP = (\d*\.?\d+)(?:\||\Z)", re.DOTALL)
_SECONDS = {"ms": 1e-3, "s": 1, "min": 60, "h": 3600}


class _Calibration(NamedTuple):
    """The sizes along any z, then y and x, all in `unit`; and the seconds between frames."""

    sizes: list[float]
    unit: str | None = None
    interval: float | None = None


def geometry_of(file: Any, series: Any, lead: str) -> Geometry:
    page = series.keyframe
    map_tags = tuple(_copied(file, tag) for tag in page.tags.values() if tag.code in tags.MAP_TAGS)
    if map_tags:
        # A map's corner is tied to the order in the file, and GDAL does not turn it either.
        orientation = 1
        calibration = _map_calibration(page)
    else:
        orientation = int(page.tags.valueof(ORIENTATION_TAG, 1))
        calibration = _calibration(file, series)
    return Geometry(
        format=_format_name(file),
        lead=lead,
        spacing=_upright_spacing(calibration.sizes, orientation),
        unit=calibration.unit,
        interval=calibration.interval,
        orientation=orientation,
        lossy=page.compression.name in ("JPEG", "OJPEG"),
        map_tags=map_tags,
    )


def _format_name(file: Any) -> str:
    if file.is_ome:
        return "OME-TIFF"
    return "ImageJ" if file.is_imagej else "TIFF"


def _upright_spacing(sizes: list[float], orientation: int) -> tuple[float, ...] | None:
    if not sizes:
        return None
    *depth, height, width = sizes
    plane = [width, height] if swaps_axes(orientation) else [height, width]
    if not are_lengths(plane):
        return None
    # Without a depth, rows and columns still have their size.
    known = depth + plane if are_lengths(depth) else plane
    return tuple(map(float, known))


def _copied(file: Any, tag: Any) -> Tag:
    if tag.dtype != _ASCII_TYPE:
        return tag.code, tag.dtype, tag.count, tag.value, True
    # As bytes: other tags point into this text, and it is often not ASCII.
    file.filehandle.seek(tag.valueoffset)
    return tag.code, "s", 0, file.filehandle.read(tag.count).rstrip(b"\0"), True


def _map_calibration(page: Any) -> _Calibration:
    if scale := page.tags.valueof(tags.MODEL_PIXEL_SCALE):
        width, height, *_ = scale
        return _Calibration([abs(height), abs(width)])
    if matrix := page.tags.valueof(tags.MODEL_TRANSFORMATION):
        # The lengths of the first two columns of a 4×4 matrix that is listed row by row.
        width = math.hypot(matrix[0], matrix[4])
        height = math.hypot(matrix[1], matrix[5])
        return _Calibration([height, width])
    return _Calibration([])


def _calibration(file: Any, series: Any) -> _Calibration:
    page = series.keyframe
    if file.is_ome:
        return _ome_calibration(file, series)
    if file.is_imagej:
        return _imagej_calibration(file.imagej_metadata, page)
    if microns := _APERIO_PIXEL_SIZE.search(page.description):
        return _Calibration([float(microns[1])] * 2, "µm")
    sizes = _pixel_sizes(page)
    is_stated = "XResolution" in page.tags and set(sizes) != {1}
    return _Calibration(sizes if is_stated else [], tags.RESOLUTION_UNITS.get(page.resolutionunit))


def _pixel_sizes(page: Any) -> list[float]:
    """The height and width of a pixel by the resolution tags, or 0 where those are 0."""
    return [1 / per_unit if per_unit else 0 for per_unit in reversed(page.resolution)]


def _ome_calibration(file: Any, series: Any) -> _Calibration:
    import tifffile

    images = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
    if not isinstance(images, list):
        images = [images]
    metadata = images[min(file.series.index(series), len(images) - 1)]["Pixels"]
    units = [metadata.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
    sizes = [metadata.get(f"PhysicalSize{axis}", 0) for axis in "ZYX"]
    seconds_per_unit = _SECONDS.get(metadata.get("TimeIncrementUnit", "s"), 0)
    return _in_unit_of_x(sizes, units, metadata.get("TimeIncrement", 0) * seconds_per_unit)


def _imagej_calibration(metadata: dict[str, Any], page: Any) -> _Calibration:
    unit = metadata.get("unit") or tags.RESOLUTION_UNITS.get(page.resolutionunit)
    units = [metadata.get("zunit", unit), metadata.get("yunit", unit), unit]
    # ImageJ leaves out a depth of 1, and reads a negative one as positive.
    sizes = [abs(metadata.get("spacing", 1)), *_pixel_sizes(page)]
    if unit is None and set(sizes) == {1}:
        sizes = []
    return _in_unit_of_x(sizes, units, metadata.get("finterval"))


def _in_unit_of_x(
    sizes: list[float], units: list[str | None], interval: float | None
) -> _Calibration:
    x_unit = units[-1]
    sizes = [converted(size, unit, x_unit) for size, unit in zip(sizes, units, strict=False)]
    return _Calibration(sizes, x_unit, interval or None)
