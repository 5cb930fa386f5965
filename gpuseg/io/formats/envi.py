"""ENVI cubes: a text header, which Spectral Python parses, beside a file of values."""

import codecs
import gzip
import math
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg.core.errors import InputError, import_extra
from gpuseg.core.tensors import Array
from gpuseg.image.raster import Raster
from gpuseg.io.content import Pixels, Request, has_data, paged
from gpuseg.io.formats import raw_values, tiff
from gpuseg.io.formats.base import Format, beside, first_bytes
from gpuseg.io.formats.tiff.tags import GEO_KEY_DIRECTORY, MODEL_TRANSFORMATION
from gpuseg.io.geometry import Geometry, Tag, are_lengths

_REQUIRED_FIELDS = ("lines", "samples", "bands", "data type")
# Spectral takes time that grows with the square of the number of lines.
_MAX_HEADER_BYTES = 1 << 22
_MAX_HEADER_LINES = 50_000
# The order of bands, lines and samples in each interleave.
_INTERLEAVES = {"bsq": "CYX", "bil": "YCX", "bip": "YXC"}
_VALUE_SUFFIXES = ("", ".img", ".dat", ".hyspex", ".raw", ".bin", ".bsq", ".bil", ".bip", ".cube")
# EPSG's codes for WGS-84. The number of a UTM zone is added to that of its hemisphere.
_EPSG_GEOGRAPHIC = 4326
_EPSG_UTM_NORTH = 32600
_EPSG_UTM_SOUTH = 32700
_UNREAD_MAP = "its map info cannot be read, so its labels keep no place on the map"


class _MapInfo(NamedTuple):
    """The header's `map info`, which fixes one pixel to a point on the map.

    Attributes:
        tie_pixel: Column and row, counted from 1 at the first pixel's outer corner.
        tie_point: Easting and northing.
        rotation: In radians.
        epsg: The code of the coordinate system, if that is WGS-84, plain or in UTM.
    """

    projection: str
    tie_pixel: tuple[float, float]
    tie_point: tuple[float, float]
    pixel_width: float
    pixel_height: float
    rotation: float
    epsg: int | None


def _as_ascii(text: bytes) -> str:
    """Text in any usual encoding, less what is not ASCII. In a header that is only description."""
    is_utf16 = text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    decoded = text.decode("utf-16" if is_utf16 else "latin-1", "ignore").replace("\xa0", " ")
    return re.sub(r"\x1b\[[0-9;]*m|[^\t\n\r -~]", "", decoded)


def _is_header(path: Path) -> bool:
    return _as_ascii(first_bytes(path, 32)).lstrip().startswith("ENVI")


def _header_of(path: Path) -> Path | None:
    candidates = [path, *beside(path, f"{path.name}.hdr", f"{path.stem}.hdr")]
    return next(filter(_is_header, candidates), None)


def _claims(path: Path, head: bytes) -> bool:
    return _header_of(path) is not None


def values_beside(header: Path) -> list[Path]:
    """The files beside a header that may hold its values."""
    return beside(header, *(header.stem + suffix for suffix in _VALUE_SUFFIXES))


def _side_files(path: Path, request: Request) -> list[Path]:
    header = _header_of(path)
    if header is None or header == path:
        return values_beside(path)
    return [header]


def _read_header(path: Path) -> dict[str, Any]:
    """The header's fields, in lower case. Those that are empty are left out."""
    envi = import_extra("spectral.io.envi", "formats")
    content = first_bytes(_header_of(path) or path, _MAX_HEADER_BYTES + 1)
    lines = _as_ascii(content).lower().strip().splitlines()
    if len(content) > _MAX_HEADER_BYTES or len(lines) > _MAX_HEADER_LINES:
        raise InputError(
            f"its ENVI header is over the limit of {_MAX_HEADER_BYTES:,} bytes or "
            f"{_MAX_HEADER_LINES:,} lines"
        )
    with tempfile.TemporaryDirectory() as folder:
        # Spectral reads only files, and only in the locale's encoding.
        plain = Path(folder, "plain.hdr")
        plain.write_bytes("\n".join(["ENVI", *map(_plain_line, lines[1:]), ""]).encode())
        try:
            fields = envi.read_envi_header(str(plain))
        except envi.EnviHeaderParsingError:
            raise InputError("its ENVI header opens a { that it does not close") from None
    fields = {key: value for key, value in fields.items() if value}
    if missing := [key for key in _REQUIRED_FIELDS if key not in fields]:
        raise InputError(f"its ENVI header does not state {', '.join(missing)}")
    return fields


def _plain_line(line: str) -> str:
    """With single spaces, and without a comment at its end, after which Spectral would miss a }."""
    start, brace, end = " ".join(line.split()).rpartition("}")
    return start + brace + re.split(" [#;]", end, maxsplit=1)[0]


def _whole_number(fields: dict[str, Any], key: str, least: int) -> int:
    """One that is not stated is 0. It may end in .0, but 1.000 could be a thousand."""
    stated = str(fields.get(key, 0))
    match = re.fullmatch(r"(\+?\d{1,18})(\.0{0,2}|\.0{4,})?", stated)
    if match is None or int(match[1]) < least:
        raise InputError(
            f"its header gives {key} as {stated[:30]!r}, and needs a whole number from {least}"
        )
    return int(match[1])


def _interleave(fields: dict[str, Any], bands: int) -> str:
    if "interleave" not in fields and bands > 1:
        raise InputError("its ENVI header does not state interleave")
    interleave = str(fields.get("interleave", "bsq"))
    if interleave not in _INTERLEAVES:
        raise InputError(f"its interleave is {interleave[:30]!r}; bsq, bil and bip work")
    return interleave


def _dtype(fields: dict[str, Any], request: Request) -> np.dtype[Any]:
    types = import_extra("spectral.io.envi", "formats").envi_to_dtype
    code = str(_whole_number(fields, "data type", 1))
    if code not in types:
        raise InputError(f"its data type is {code!r}, which ENVI does not define")
    dtype = np.dtype(types[code])
    if "byte order" not in fields and dtype.itemsize > 1:
        request.note_once(
            "its header states no byte order, so it was read as little-endian; "
            "add the line 'byte order = 1' if it is not"
        )
    return dtype.newbyteorder(">" if _whole_number(fields, "byte order", 0) else "<")


def _nodata(fields: dict[str, Any]) -> float | None:
    stated = fields.get("data ignore value")
    if stated is None:
        return None
    try:
        return float(np.array(stated, float).item())
    except ValueError:
        raise InputError(f"its data ignore value, {str(stated)[:30]}, is not a number") from None


def _describe(path: Path, request: Request) -> Geometry:
    return _geometry(_read_header(path), request)


def _geometry(fields: dict[str, Any], request: Request) -> Geometry:
    """With `map info` as GeoTIFF tags, if it is there and makes sense."""
    geometry = Geometry(format="ENVI", lead=request.unnamed_lead)
    if "map info" not in fields:
        return geometry
    try:
        info = _parse_map_info(*fields["map info"])
    except (ValueError, IndexError, TypeError):
        request.note_once(_UNREAD_MAP)
        return geometry
    if not are_lengths((info.pixel_width, info.pixel_height)):
        request.note_once(_UNREAD_MAP)
        return geometry
    tags = [_transformation_tag(info)]
    if info.epsg is None:
        request.notes.append(
            f"its labels keep the map's grid, but not its projection, {info.projection}"
        )
    else:
        tags.append(_coordinate_system_tag(info.epsg))
    return replace(geometry, spacing=(info.pixel_height, info.pixel_width), map_tags=tuple(tags))


def _parse_map_info(projection: str, *entries: str) -> _MapInfo:
    column, row, east, north, width, height = map(float, entries[:6])
    rotations = [entry.partition("=")[2] for entry in entries if entry.startswith("rotation")]
    epsg = None
    if projection == "utm":
        zone, hemisphere = entries[6:8]
        epsg = int(zone) + (_EPSG_UTM_SOUTH if hemisphere == "south" else _EPSG_UTM_NORTH)
    elif projection.startswith("geographic"):
        epsg = _EPSG_GEOGRAPHIC
    return _MapInfo(
        projection=projection,
        tie_pixel=(column, row),
        tie_point=(east, north),
        pixel_width=width,
        pixel_height=height,
        rotation=math.radians(float(rotations[0])) if rotations else 0.0,
        epsg=epsg if "wgs-84" in entries else None,
    )


def _transformation_tag(info: _MapInfo) -> Tag:
    cos, sin = math.cos(info.rotation), math.sin(info.rotation)
    matrix = np.eye(4)
    matrix[0, :2] = cos * info.pixel_width, sin * info.pixel_height
    matrix[1, :2] = sin * info.pixel_width, -cos * info.pixel_height
    matrix[:2, 3] = np.array(info.tie_point) - matrix[:2, :2] @ (np.array(info.tie_pixel) - 1)
    return MODEL_TRANSFORMATION, "d", matrix.size, tuple(matrix.ravel()), True


def _coordinate_system_tag(epsg: int) -> Tag:
    """A GeoKey directory. Each key is its number, 0 for an inline value, a count, and the value."""
    is_geographic = epsg == _EPSG_GEOGRAPHIC
    version_and_count = (1, 1, 0, 3)
    model_type = (1024, 0, 1, 2 if is_geographic else 1)
    pixel_is_area = (1025, 0, 1, 1)
    system = (2048 if is_geographic else 3072, 0, 1, epsg)
    keys = version_and_count + model_type + pixel_is_area + system
    return GEO_KEY_DIRECTORY, "H", len(keys), keys, True


def _read(path: Path, request: Request) -> Raster:
    fields = _read_header(path)
    keys = {"Y": "lines", "X": "samples", "C": "bands"}
    sizes = {axis: _whole_number(fields, key, 1) for axis, key in keys.items()}
    request.admit(*sizes.values())
    if _is_header(path):
        path = _values_file(path, _interleave(fields, sizes["C"]))
    if fields.get("file type") == "tiff":
        return tiff.FORMAT.read(path, request)
    bands = _read_bands(path, fields, sizes, request)
    pages = request.settle(len(bands), f"{len(bands)} bands", "channels")
    nodata = _nodata(fields)
    if pages == "channels":
        values, valid = _as_one_page(bands, nodata)
        pages = 0
    else:
        values, valid = _as_pages(bands, nodata)
    geometry = _geometry(fields, request)
    return paged(values, pages, valid=valid, spacing=geometry.spacing, geometry=geometry)


def _values_file(header: Path, interleave: str) -> Path:
    other_interleaves = {f".{name}" for name in _INTERLEAVES if name != interleave}
    for path in values_beside(header):
        if path.suffix.lower() not in other_interleaves:
            return path
    raise InputError(f"it is an ENVI header, but no values such as {header.stem}.img lie beside it")


def _read_bands(
    path: Path, fields: dict[str, Any], sizes: dict[str, int], request: Request
) -> Array:
    """The cube as `(C,H,W)`."""
    order = _INTERLEAVES[_interleave(fields, sizes["C"])]
    dtype = _dtype(fields, request)
    offset = _whole_number(fields, "header offset", 0)
    is_compressed = _whole_number(fields, "file compression", 0) != 0
    with gzip.open(path) if is_compressed else path.open("rb") as stream:
        raw_values.skip(stream, offset, is_compressed=is_compressed)
        values = raw_values.read_values(stream, dtype, math.prod(sizes.values()), path)
    cube = values.reshape([sizes[axis] for axis in order])
    return cube.transpose([order.index(axis) for axis in "CYX"])


def _as_pages(bands: Array, nodata: float | None) -> Pixels:
    """Each band as a page with its own missing data."""
    if nodata is None:
        return Pixels(bands, None)
    return Pixels(bands, has_data(bands[..., None], nodata))


def _as_one_page(bands: Array, nodata: float | None) -> Pixels:
    """The bands as the channels of `(1,H,W,C)`."""
    valid = None
    if nodata is not None:
        # A band with no data at all is a bad band. It is zeroed, and invalidates no pixel.
        band_valid = has_data(bands[..., None], nodata)
        is_usable = np.asarray(band_valid.any((1, 2)) | ~band_valid.any())
        bands = np.where(is_usable[:, None, None], bands, 0)
        valid = has_data(bands[is_usable], nodata, axis=0)[None]
    return Pixels(np.moveaxis(bands, 0, -1)[None], valid)


FORMAT = Format("ENVI", (".hdr",), _claims, _describe, _read, _side_files)
