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
from gpuseg.io.formats import tiff
from gpuseg.io.formats.base import Format, beside, first_bytes
from gpuseg.io.formats.tiff.tags import GEO_KEY_DIRECTORY, MODEL_TRANSFORMATION
from gpuseg.io.geometry import Geometry, Tag

_REQUIRED_FIELDS = ("lines", "samples", "bands", "data type", "interleave", "byte order")
# The order of bands, lines and samples in each interleave.
_INTERLEAVES = {"bsq": "CYX", "bil": "YCX", "bip": "YXC"}
_VALUE_SUFFIXES = ("", ".img", ".dat", ".hyspex", ".raw", ".bin", ".bsq", ".bil", ".bip", ".cube")
# EPSG's codes for WGS-84. The number of a UTM zone is added to that of its hemisphere.
_EPSG_GEOGRAPHIC = 4326
_EPSG_UTM_NORTH = 32600
_EPSG_UTM_SOUTH = 32700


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
    return _as_ascii(first_bytes(path, 16)).startswith("ENVI")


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
    """The header's fields in lower case, and the NumPy type of the values under "dtype"."""
    envi = import_extra("spectral.io.envi", "formats")
    text = _as_ascii((_header_of(path) or path).read_bytes())
    with tempfile.TemporaryDirectory() as folder:
        # Spectral reads only files, and only in the locale's encoding.
        plain = Path(folder, "plain.hdr")
        plain.write_bytes(("ENVI" + text.lower()[len("ENVI") :]).encode())
        fields = envi.read_envi_header(str(plain))
    if missing := [key for key in _REQUIRED_FIELDS if key not in fields]:
        raise InputError(f"its ENVI header does not state {', '.join(missing)}")
    if fields["interleave"] not in _INTERLEAVES:
        raise InputError(f"its interleave is {fields['interleave']!r}; bsq, bil and bip work")
    if fields["data type"] not in envi.envi_to_dtype:
        raise InputError(f"its data type is {fields['data type']!r}, which ENVI does not define")
    byte_order = ">" if int(fields["byte order"]) else "<"
    dtype = np.dtype(envi.envi_to_dtype[fields["data type"]]).newbyteorder(byte_order)
    return fields | {"dtype": dtype}


def _describe(path: Path, request: Request) -> Geometry:
    return _geometry(_read_header(path), request)


def _geometry(fields: dict[str, Any], request: Request) -> Geometry:
    """With `map info` as GeoTIFF tags, if it is there and makes sense."""
    geometry = Geometry(format="ENVI", lead=request.unnamed_lead)
    try:
        info = _parse_map_info(*fields["map info"])
    except (KeyError, ValueError, IndexError, TypeError):
        return geometry
    if not (info.pixel_width > 0 and info.pixel_height > 0):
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
    sizes = {"Y": int(fields["lines"]), "X": int(fields["samples"]), "C": int(fields["bands"])}
    request.admit(*sizes.values())
    if _is_header(path):
        path = _values_file(path, fields["interleave"])
    if fields.get("file type") == "tiff":
        return tiff.FORMAT.read(path, request)
    bands = _read_bands(path, fields, sizes)
    pages = request.settle(len(bands), f"{len(bands)} bands", "channels")
    nodata = float(fields["data ignore value"]) if "data ignore value" in fields else None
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


def _read_bands(path: Path, fields: dict[str, Any], sizes: dict[str, int]) -> Array:
    """The cube as `(C,H,W)`."""
    values = np.empty(math.prod(sizes.values()), fields["dtype"])
    is_compressed = fields.get("file compression", "0") != "0"
    with gzip.open(path) if is_compressed else path.open("rb") as stream:
        stream.seek(int(fields.get("header offset", 0)))
        length = stream.readinto(values.view(np.uint8).data)
        if length < values.nbytes:
            raise InputError(
                f"{path.name} is cut short: it has {length:,} of the {values.nbytes:,} bytes that "
                "its header states"
            )
        stream.read(1)  # At its end, gzip checks its sum.
    order = _INTERLEAVES[fields["interleave"]]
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
