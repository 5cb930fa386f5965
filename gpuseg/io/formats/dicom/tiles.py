"""A whole-slide image, whose frames are tiles of one flat picture (PS3.3 C.7.6.17.3)."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.io.content import Pixels
from gpuseg.io.formats.dicom import fields
from gpuseg.io.formats.dicom.fields import functional_group


class Tiling(NamedTuple):
    """The size of the whole picture.

    Attributes:
        planes: The number of focal planes.
        paths: The number of optical paths, such as the stains of a fluorescence slide.
        places: `(frames, 4)`, each tile's path, plane, top row and left column. None if the tiles
            fill the picture in that order.
    """

    rows: int
    columns: int
    planes: int
    paths: int
    places: Array | None


def tiling_of(dataset: Any, frames: int) -> Tiling | None:
    """None unless the file is tiled."""
    rows = fields.count(dataset, "TotalPixelMatrixRows")
    columns = fields.count(dataset, "TotalPixelMatrixColumns")
    if not rows or not columns:
        return None
    if frames == 1 and (rows, columns) == (dataset.Rows, dataset.Columns):
        return None
    is_full = fields.text(dataset, "DimensionOrganizationType") == "TILED_FULL"
    places = None if is_full else _stated_places(dataset, frames)
    if places is not None:
        paths, planes = places[:, :2].max(0) + 1
        return Tiling(rows, columns, int(planes), int(paths), places)
    planes = fields.count(dataset, "TotalPixelMatrixFocalPlanes") or 1
    tiles = planes * math.ceil(rows / dataset.Rows) * math.ceil(columns / dataset.Columns)
    if frames == 1 and not is_full and tiles > 1:
        return None  # A slide's label or thumbnail may state the size of the slide.
    paths = fields.count(dataset, "NumberOfOpticalPaths") or max(frames // tiles, 1)
    return Tiling(rows, columns, planes, paths, None)


def _stated_places(dataset: Any, frames: int) -> Array | None:
    if len(dataset.get("PerFrameFunctionalGroupsSequence") or ()) != frames:
        return None
    layers: dict[tuple[str, object], int] = {}
    places = []
    for frame in range(frames):
        place = functional_group(dataset, frame, "PlanePositionSlideSequence")
        row = fields.binary_number(place, "RowPositionInTotalImagePixelMatrix")
        column = fields.binary_number(place, "ColumnPositionInTotalImagePixelMatrix")
        if row is None or column is None:
            return None
        path = functional_group(dataset, frame, "OpticalPathIdentificationSequence")
        segment = functional_group(dataset, frame, "SegmentIdentificationSequence")
        name = fields.text(path, "OpticalPathIdentifier"), segment.get("ReferencedSegmentNumber")
        height = fields.decimal(place, "ZOffsetInSlideCoordinateSystem") or 0
        places.append((layers.setdefault(name, len(layers)), height, row - 1, column - 1))
    table = np.array(places)
    # A scanner that follows the focus gives each tile of one plane its own height.
    is_one_plane = len(np.unique(table[:, [0, 2, 3]], axis=0)) == frames
    table[:, 1] = 0 if is_one_plane else np.unique(table[:, 1], return_inverse=True)[1]
    return table.astype(np.int64)


def check_count(tiling: Tiling, frames: int, height: int, width: int) -> None:
    """Tiles that state no places must all be there."""
    across = math.ceil(tiling.rows / height) * math.ceil(tiling.columns / width)
    needed = tiling.paths * tiling.planes * across
    if tiling.places is None and frames != needed:
        raise InputError(f"it is a slide of {needed:,} tiles, but holds {frames:,}")


def assembled(tiles: Array, tiling: Tiling) -> Pixels:
    """From `(N,h,w,C)` to `(planes,H,W,paths·C)`. Where a tile is absent, there is no data."""
    _, height, width, samples = tiles.shape
    size = (tiling.planes, tiling.rows, tiling.columns, tiling.paths)
    values = np.zeros((*size, samples), tiles.dtype)
    covered = np.zeros(size[:3], bool)
    places = _implied_places(tiling, height, width) if tiling.places is None else tiling.places
    for tile, (path, plane, top, left) in zip(tiles, places, strict=True):
        rows = slice(max(top, 0), max(top + height, 0))
        columns = slice(max(left, 0), max(left + width, 0))
        window = values[plane, rows, columns, path]
        inside = tile[max(-top, 0) :, max(-left, 0) :]
        window[...] = inside[: window.shape[0], : window.shape[1]]
        covered[plane, rows, columns] = True
    return Pixels(values.reshape(*size[:3], -1), covered)


def _implied_places(tiling: Tiling, height: int, width: int) -> Array:
    rows = slice(0, tiling.rows, height)
    columns = slice(0, tiling.columns, width)
    return np.mgrid[: tiling.paths, : tiling.planes, rows, columns].reshape(4, -1).T
