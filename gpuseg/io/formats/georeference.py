"""A picture's place on the map, where files beside it state that: a world file, or GDAL's own."""

import codecs
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from gpuseg.io.content import Request
from gpuseg.io.formats.base import beside, first_bytes
from gpuseg.io.formats.tiff import tags
from gpuseg.io.geometry import Geometry, Tag

_MAX_BYTES = 1 << 20
_PLACING_TAGS = (tags.MODEL_TIEPOINT, tags.MODEL_TRANSFORMATION)
# A system in well-known text, version 1 or 2, that ends in its own EPSG code.
_CODED_SYSTEM = re.compile(
    r"(PROJ|GEOG)CR?S\[.*(?:AUTHORITY|ID)\[\s*\"EPSG\"\s*,\s*\"?(\d{4,5})\"?\s*\]\s*\]", re.DOTALL
)
# ESRI's text has no codes, but fixed names.
_ESRI_UTM = re.compile(r"PROJCS\[\"WGS_1984_UTM_Zone_(\d\d?)([NS])\"")
_ESRI_WGS84 = 'GEOGCS["GCS_WGS_1984"'
_EPSG_WGS84 = 4326
_EPSG_UTM = {"N": 32600, "S": 32700}
# Higher values of a GeoKey are private.
_MAX_EPSG = 32766


class _Transform(NamedTuple):
    """GDAL's six numbers: the outer corner of the first pixel, and the steps from there."""

    x: float
    x_per_column: float
    x_per_row: float
    y: float
    y_per_column: float
    y_per_row: float


def side_files(path: Path) -> list[Path]:
    placing = _auxiliary_files(path) + _world_files(path)
    return placing + _projection_files(path) if placing else []


def _auxiliary_files(path: Path) -> list[Path]:
    return beside(path, f"{path.name}.aux.xml")


def _world_files(path: Path) -> list[Path]:
    """For a.tif those are a.tfw, a.tifw and a.wld."""
    suffix = path.suffix.removeprefix(".")
    endings = [f"{suffix[0]}{suffix[-1]}w", f"{suffix}w"] if len(suffix) > 1 else []
    return beside(path, *(f"{path.stem}.{ending}" for ending in (*endings, "wld")))


def _projection_files(path: Path) -> list[Path]:
    return beside(path, f"{path.stem}.prj")


def placed(geometry: Geometry, path: Path, request: Request) -> Geometry:
    """With the place that the files beside `path` state, unless it has one of its own."""
    auxiliary = "".join(map(_text, _auxiliary_files(path)[:1]))
    if _element(auxiliary, "NoDataValue"):
        request.note_once(f"the nodata value in {path.name}.aux.xml was not applied; see --nodata")
    if any(tag[0] in _PLACING_TAGS for tag in geometry.map_tags):
        return geometry
    transform = _stated_transform(path, auxiliary, request)
    if transform is None:
        return geometry
    if geometry.orientation != 1:
        request.note_once("it was turned upright, so its labels lose its place on the map")
        return geometry
    own_tags = tuple(tag for tag in geometry.map_tags if tag[0] != tags.MODEL_PIXEL_SCALE)
    other_tags = own_tags or _system_tags(path, auxiliary, request)
    width = math.hypot(transform.x_per_column, transform.y_per_column)
    height = math.hypot(transform.x_per_row, transform.y_per_row)
    map_tags = _transform_tags(transform) + other_tags
    return replace(geometry, spacing=(height, width), unit=None, map_tags=map_tags)


def _stated_transform(path: Path, auxiliary: str, request: Request) -> _Transform | None:
    world_files = _world_files(path)
    name = f"{path.name}.aux.xml"
    try:
        if numbers := _element(auxiliary, "GeoTransform"):
            return _checked(_Transform(*_six_numbers(numbers.split(","))))
        if world_files:
            name = world_files[0].name
            return _checked(_world_transform(_text(world_files[0])))
    except ValueError as error:
        request.note_once(f"its labels lose its place on the map, since in {name} {error}")
    if "<GCPList" in auxiliary:
        request.note_once(f"its labels lose the control points in {name}")
    return None


def _world_transform(text: str) -> _Transform:
    """A world file places the first pixel's centre. One with no points may have decimal commas."""
    words = text.split() if "." in text else text.replace(",", ".").split()
    x_per_column, y_per_column, x_per_row, y_per_row, x, y = _six_numbers(words)
    x -= (x_per_column + x_per_row) / 2
    y -= (y_per_column + y_per_row) / 2
    return _Transform(x, x_per_column, x_per_row, y, y_per_column, y_per_row)


def _six_numbers(words: list[str]) -> list[float]:
    numbers = []
    for word in words[:6]:
        try:
            numbers.append(float(word))
        except ValueError:
            raise ValueError(f"{word[:20]!r} is not a number") from None
    if len(words) != 6:
        raise ValueError(f"there are {len(words)} values, not six")
    return numbers


def _checked(transform: _Transform) -> _Transform:
    if not all(map(math.isfinite, transform)):
        raise ValueError("a number is not finite")
    _, x_per_column, x_per_row, _, y_per_column, y_per_row = transform
    if x_per_column * y_per_row == x_per_row * y_per_column:
        raise ValueError("a pixel has no area")
    return transform


def _transform_tags(transform: _Transform) -> tuple[Tag, ...]:
    """A scale and a tie point where north is up, since more programs read those."""
    x, x_per_column, x_per_row, y, y_per_column, y_per_row = transform
    if x_per_row == y_per_column == 0 and x_per_column > 0 > y_per_row:
        return (
            (tags.MODEL_PIXEL_SCALE, "d", 3, (x_per_column, -y_per_row, 0.0), True),
            (tags.MODEL_TIEPOINT, "d", 6, (0.0, 0.0, 0.0, x, y, 0.0), True),
        )
    rows = ((x_per_column, x_per_row, 0, x), (y_per_column, y_per_row, 0, y))
    matrix = (*rows[0], *rows[1], 0, 0, 0, 0, 0, 0, 0, 1)
    return ((tags.MODEL_TRANSFORMATION, "d", 16, matrix, True),)


def _system_tags(path: Path, auxiliary: str, request: Request) -> tuple[Tag, ...]:
    text = _element(auxiliary, "SRS") or "".join(map(_text, _projection_files(path)[:1])).strip()
    if not text:
        return ()
    if coded := _CODED_SYSTEM.fullmatch(text):
        if int(coded[2]) <= _MAX_EPSG:
            return (_system_tag(int(coded[2]), is_geographic=coded[1] == "GEOG"),)
    elif zone := _ESRI_UTM.match(text):
        return (_system_tag(_EPSG_UTM[zone[2]] + int(zone[1]), is_geographic=False),)
    elif text.startswith(_ESRI_WGS84):
        return (_system_tag(_EPSG_WGS84, is_geographic=True),)
    request.note_once("its labels keep the map's grid, but not its coordinate system")
    return ()


def _system_tag(epsg: int, *, is_geographic: bool) -> Tag:
    """A GeoKey directory. Each key is its number, 0 for an inline value, a count, and the value."""
    version_and_count = (1, 1, 0, 3)
    model_type = (1024, 0, 1, 2 if is_geographic else 1)
    pixel_is_area = (1025, 0, 1, 1)
    system = (2048 if is_geographic else 3072, 0, 1, epsg)
    keys = version_and_count + model_type + pixel_is_area + system
    return tags.GEO_KEY_DIRECTORY, "H", len(keys), keys, True


def _text(path: Path) -> str:
    content = first_bytes(path, _MAX_BYTES)
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Old programs end a text with Ctrl-Z.
    return content.decode("utf-16" if is_wide else "utf-8-sig", "replace").rstrip("\x1a\0")


def _element(xml: str, name: str) -> str:
    """The text of the first element of this name."""
    found = re.search(rf"<{name}\b[^<>]*>([^<]*)<", xml)
    return found[1].replace("&quot;", '"').strip() if found else ""
