"""What a TIFF's tags say: whether it is whole, the size of a voxel, and its place on the Earth."""

import math
import re
import struct
from typing import Any

from gpuseg.core.errors import InputError
from gpuseg.io.content import ORIENTATION_TAG, Request
from gpuseg.io.geometry import Geometry, Tag, converted

_SCALE, _TRANSFORM = 33550, 34264
# Those, the tie points, the three parts of the coordinate system, and a satellite's camera model.
_MAP_TAGS = (_SCALE, 33922, _TRANSFORM, 34735, 34736, 34737, 50844)
_ASCII = 2
_UNITS = {2: "inch", 3: "cm"}


def admit_stated(file: Any, request: Request) -> None:
    """tifffile makes a list of all the planes that a description states, so this comes first."""
    for pixels in re.findall(r"<(?:\w+:)?Pixels\s[^>]*>", file.ome_metadata or ""):
        request.admit(*map(int, re.findall(r"\sSize[XYZCT]\s*=\s*[\"'](\d+)", pixels)))
    if facts := file.imagej_metadata:
        counts = (int(facts.get(key, 1)) for key in ("frames", "slices", "channels"))
        request.admit(*counts, *file.pages.first.shape)


def check_directories(file: Any) -> None:
    """tifffile stops at a broken link between pages, and drops a tag that lies past the end."""
    import tifffile

    handle, form, count = file.filehandle, file.tiff, len(file.pages)
    if count == 0:
        raise InputError("it is cut short or damaged: it holds no page")
    for page in (file.pages.first, file.pages[count - 1]):
        handle.seek(page.offset)
        entries = struct.unpack(form.tagnoformat, handle.read(form.tagnosize))[0]
        table, link = handle.read(entries * form.tagsize), handle.read(form.offsetsize)
        if len(link) < form.offsetsize:
            raise InputError("it is cut short, within the tags of a page")
        for code, kind, length, value in struct.iter_unpack(form.tagheaderformat, table):
            size = length * struct.calcsize(tifffile.TIFF.DATA_FORMATS.get(kind, "0B"))
            if (
                size > len(value)
                and struct.unpack(form.offsetformat, value)[0] + size > handle.size
            ):
                raise InputError(f"it is cut short: the value of its tag {code} is missing")
    if struct.unpack(form.offsetformat, link)[0] + form.tagnosize > handle.size:
        raise InputError(f"it is cut short: the pages after the first {count} are missing")


def check_planes(file: Any, series: Any) -> None:
    """tifffile gives zeros for a plane that is missing, and a JPEG decoder makes up the rest."""
    ends = [] if series.dataoffset is None else [(series.dataoffset + series.nbytes, file)]
    for number, page in enumerate(() if ends else series.pages):
        if page is None:
            raise InputError(f"its plane {number} is missing; is a file of the set not beside it?")
        parts = zip(page.dataoffsets, page.databytecounts, strict=True)
        ends.append((max((start + length for start, length in parts), default=0), page.parent))
    if any(end > owner.filehandle.size for end, owner in ends):
        raise InputError("it is cut short: some of its pixels are missing")
    stated = int((file.imagej_metadata or {}).get("images", 0))
    if (found := sum(x.size // x.keyframe.size for x in file.series)) < stated:
        raise InputError(f"it is cut short: it has {found} of the {stated} pages that it states")


def geometry_of(file: Any, series: Any, lead: str) -> Geometry:
    page = series.keyframe
    tags = tuple(_copied(file, tag) for tag in page.tags.values() if tag.code in _MAP_TAGS)
    # A map's corner is tied to the stored order, and GDAL does not turn it either.
    orientation = 1 if tags else int(page.tags.valueof(ORIENTATION_TAG, 1))
    sizes, unit, interval = _on_the_map(page) if tags else _calibration(file, series)
    # Without a depth, rows and columns still have their size.
    sizes = sizes if all(0 < x < math.inf for x in sizes) else sizes[-2:]
    if orientation in (5, 6, 7, 8):
        sizes[-2:] = sizes[:-3:-1]
    is_known = bool(sizes) and all(0 < x < math.inf for x in sizes)
    return Geometry(
        format="OME-TIFF" if file.is_ome else "ImageJ" if file.is_imagej else "TIFF",
        lead=lead,
        spacing=tuple(map(float, sizes)) if is_known else None,
        unit=unit,
        interval=interval,
        orientation=orientation,
        lossy=page.compression.name in ("JPEG", "OJPEG"),
        map_tags=tags,
    )


def _copied(file: Any, tag: Any) -> Tag:
    if tag.dtype != _ASCII:
        return tag.code, tag.dtype, tag.count, tag.value, True
    # As bytes: other tags point into this text, and it is often not ASCII.
    file.filehandle.seek(tag.valueoffset)
    return tag.code, "s", 0, file.filehandle.read(tag.count).rstrip(b"\0"), True


_Calibration = tuple[list[float], str | None, float | None]


def _on_the_map(page: Any) -> _Calibration:
    if scale := page.tags.valueof(_SCALE):
        return [abs(scale[1]), abs(scale[0])], None, None
    matrix = page.tags.valueof(_TRANSFORM)
    return [math.hypot(matrix[x], matrix[4 + x]) for x in (1, 0)] if matrix else [], None, None


def _calibration(file: Any, series: Any) -> _Calibration:
    """The sizes along z, y and x in the unit of x, that unit, and the seconds between frames."""
    import tifffile

    page = series.keyframe
    plane = [per_unit and 1 / per_unit for per_unit in reversed(page.resolution)]
    if file.is_ome:
        images = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
        images = images if isinstance(images, list) else [images]
        facts = images[min(file.series.index(series), len(images) - 1)]["Pixels"]
        units = [facts.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
        sizes = [facts.get(f"PhysicalSize{axis}", 0) for axis in "ZYX"]
        seconds = {"ms": 1e-3, "s": 1, "min": 60, "h": 3600}.get(
            facts.get("TimeIncrementUnit", "s"), 0
        )
        interval = facts.get("TimeIncrement", 0) * seconds
    elif file.is_imagej:
        facts = file.imagej_metadata
        unit = facts.get("unit") or _UNITS.get(page.resolutionunit)
        units = [facts.get("zunit", unit), facts.get("yunit", unit), unit]
        # ImageJ leaves out a depth of 1, and reads a negative one as positive.
        sizes, interval = [abs(facts.get("spacing", 1)), *plane], facts.get("finterval")
        sizes = [] if unit is None and set(sizes) == {1} else sizes
    else:
        is_stated = "XResolution" in page.tags and set(plane) != {1}
        return plane if is_stated else [], _UNITS.get(page.resolutionunit), None
    sizes = [converted(size, unit, units[-1]) for size, unit in zip(sizes, units, strict=False)]
    return sizes, units[-1], interval or None
