"""ENVI cubes: a text header, which Spectral Python parses, beside a file of values."""

import codecs
import gzip
import math
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg.core.errors import InputError, import_extra
from gpuseg.core.tensors import Array
from gpuseg.image.raster import Raster
from gpuseg.io.content import Request, has_data, paged
from gpuseg.io.formats import tiff
from gpuseg.io.formats.base import Format, beside
from gpuseg.io.geometry import Geometry, Tag

_KEYS = ("lines", "samples", "bands", "data type", "interleave", "byte order")
# The order in which each interleave stores bands, lines and samples.
_ORDERS = {"bsq": "CYX", "bil": "YCX", "bip": "YXC"}
_ENDS = ("", ".img", ".dat", ".hyspex", ".raw", ".bin", ".bsq", ".bil", ".bip", ".cube")


def _as_ascii(text: bytes) -> str:
    """Text in any usual encoding, less what is not ASCII. In a header that is only description."""
    wide = text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    spaced = text.decode("utf-16" if wide else "latin-1", "ignore").replace("\xa0", " ")
    return re.sub(r"\x1b\[[0-9;]*m|[^\t\n\r -~]", "", spaced)


def _is_header(path: Path) -> bool:
    with path.open("rb") as stream:
        return _as_ascii(stream.read(16)).startswith("ENVI")


def _header_of(path: Path) -> Path | None:
    found = [path, *beside(path, f"{path.name}.hdr", f"{path.stem}.hdr")]
    return next(filter(_is_header, found), None)


def values_beside(header: Path) -> list[Path]:
    """The files beside a header that may hold its values."""
    return beside(header, *(header.stem + end for end in _ENDS))


def _side_files(path: Path, request: Request) -> list[Path]:
    header = _header_of(path)
    return values_beside(path) if header in (path, None) else [header]


def _facts(path: Path) -> dict[str, Any]:
    envi = import_extra("spectral.io.envi", "formats")
    with tempfile.TemporaryDirectory() as folder:
        # Spectral reads only the locale's encoding.
        text, plain = (_header_of(path) or path).read_bytes(), Path(folder, "plain.hdr")
        plain.write_bytes(("ENVI" + _as_ascii(text).lower()[4:]).encode())
        facts = envi.read_envi_header(str(plain))
    if missing := [key for key in _KEYS if key not in facts]:
        raise InputError(f"its ENVI header does not state {', '.join(missing)}")
    if facts["interleave"] not in _ORDERS:
        raise InputError(f"its interleave is {facts['interleave']!r}; bsq, bil and bip work")
    if facts["data type"] not in envi.envi_to_dtype:
        raise InputError(f"its data type is {facts['data type']!r}, which ENVI does not define")
    order = ">" if int(facts["byte order"]) else "<"
    return facts | {"dtype": np.dtype(envi.envi_to_dtype[facts["data type"]]).newbyteorder(order)}


def _geometry(facts: dict[str, Any], request: Request) -> Geometry:
    """`map info` as GeoTIFF tags. Only WGS-84, plain or in UTM, gets its coordinate system."""
    geometry = Geometry(format="ENVI", lead="?" * (request.pages in ("depth", "time")))
    try:
        name, *rest = facts["map info"]
        column, row, east, north, across, down = map(float, rest[:6])
        turns = [x.partition("=")[2] for x in rest if x.startswith("rotation")]
        angle = math.radians(float(turns[0])) if turns else 0.0
        zone = int(rest[6]) + (32700 if rest[7] == "south" else 32600) if name == "utm" else 0
    except (KeyError, ValueError, IndexError):
        return geometry
    if not (across > 0 and down > 0):
        return geometry
    cos, sin = math.cos(angle), math.sin(angle)
    matrix = np.eye(4)
    matrix[:2, :2] = [[cos * across, sin * down], [sin * across, -cos * down]]
    # ENVI counts from 1, at the first pixel's outer corner.
    matrix[:2, 3] = [east, north] - matrix[:2, :2] @ [column - 1, row - 1]
    tags: list[Tag] = [(34264, "d", 16, tuple(matrix.ravel()), True)]
    if "wgs-84" in rest and (zone or name.startswith("geographic")):
        model, key, code = (1, 3072, zone) if zone else (2, 2048, 4326)
        keys = (1, 1, 0, 3, 1024, 0, 1, model, 1025, 0, 1, 1, key, 0, 1, code)
        tags.append((34735, "H", len(keys), keys, True))
    else:
        request.notes.append(f"its labels keep the map's grid, but not its projection, {name}")
    return replace(geometry, spacing=(down, across), map_tags=tuple(tags))


def _read(path: Path, request: Request) -> Raster:
    facts = _facts(path)
    sizes = {axis: int(facts[key]) for axis, key in zip("YXC", _KEYS, strict=False)}
    request.admit(*sizes.values())
    if _is_header(path):
        others = {f".{order}" for order in _ORDERS if order != facts["interleave"]}
        found = [x for x in values_beside(path) if x.suffix.lower() not in others]
        if not found:
            raise InputError(
                f"it is an ENVI header, but no values such as {path.stem}.img lie beside it"
            )
        path = found[0]
    if facts.get("file type") == "tiff":
        return tiff.FORMAT.read(path, request)
    order = _ORDERS[facts["interleave"]]
    cube = _values(path, facts, math.prod(sizes.values())).reshape([sizes[x] for x in order])
    bands, valid = cube.transpose([order.index(axis) for axis in "CYX"]), None
    pages = request.settle(len(bands), f"{len(bands)} bands", "channels")
    if "data ignore value" in facts:
        valid = has_data(bands[..., None], float(facts["data ignore value"]))
        if pages == "channels":
            # A band that is all missing is a bad band, and spoils no pixel.
            live = np.asarray(valid.any((1, 2), keepdims=True) | ~valid.any())
            bands = np.where(live, bands, 0)
            valid = has_data(bands[live[:, 0, 0]], float(facts["data ignore value"]), 0)[None]
    geometry = _geometry(facts, request)
    if pages == "channels":
        bands, pages = np.moveaxis(bands, 0, -1)[None], 0
    return paged(bands, pages, valid=valid, spacing=geometry.spacing, geometry=geometry)


def _values(path: Path, facts: dict[str, Any], count: int) -> Array:
    values, packed = np.empty(count, facts["dtype"]), facts.get("file compression", "0") != "0"
    with gzip.open(path) if packed else path.open("rb") as stream:
        stream.seek(int(facts.get("header offset", 0)))
        if (length := stream.readinto(values.view(np.uint8).data)) < values.nbytes:
            raise InputError(
                f"{path.name} is cut short: it has {length:,} of the {values.nbytes:,} bytes that "
                "its header states"
            )
        stream.read(1)  # At its end, gzip checks its sum.
    return values


FORMAT = Format(
    "ENVI",
    (".hdr",),
    lambda path, head: _header_of(path) is not None,
    lambda path, request: _geometry(_facts(path), request),
    _read,
    _side_files,
)
