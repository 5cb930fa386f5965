"""What one DICOM file states about its frames, read without its pixels."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg.core.errors import InputError, import_extra
from gpuseg.core.tensors import Array
from gpuseg.io.content import Pages

SUFFIXES = (".dcm", ".dicom", ".ima")
# A preamble of 128 bytes and the magic number.
PREFIX_BYTES = 132

_IMPLICIT_LITTLE_ENDIAN = "1.2.840.10008.1.2"
_EXPLICIT_LITTLE_ENDIAN = "1.2.840.10008.1.2.1"
_EXPLICIT_BIG_ENDIAN = "1.2.840.10008.1.2.2"
_CINE_FIELDS = ("FrameTime", "FrameTimeVector", "CineRate")
_CACHED_HEADERS = 1 << 14


class Shape(NamedTuple):
    """The shape of one file's pixel array."""

    frames: int
    rows: int
    columns: int
    samples: int


class SeriesKey(NamedTuple):
    """Files with equal keys form one series. Series are numbered in the order of their keys."""

    number: int
    uid: str
    shape: Shape
    orientation: str


class Header(NamedTuple):
    """One file. Lengths are in millimetres, in DICOM's patient coordinates.

    Attributes:
        positions: `(frames, 3)`, the centre of each frame's first pixel, if it is known.
        directions: `(2, 3)`, the unit vectors along a row and down a column, if they are known.
        pixel_spacing: The distance between rows and between columns, if it is known.
        thickness: The stated distance between slices, or 0.
        stated_pages: What the file's frames are, if that can be told.
    """

    path: Path
    series: SeriesKey
    shape: Shape
    positions: Array | None
    directions: Array | None
    pixel_spacing: tuple[float, ...] | None
    thickness: float
    stated_pages: Pages


def claims(path: Path, head: bytes) -> bool:
    """Whether it is DICOM. Old files have no magic number, and start with group 2 or 8."""
    if head[128:PREFIX_BYTES] == b"DICM":
        return True
    return path.suffix.lower() in SUFFIXES and head[:2] in (b"\2\0", b"\x08\0", b"\0\x08")


def read_dataset(path: Path, *, with_pixels: bool) -> Any:
    """pydicom's dataset, with a transfer syntax even if the file names none."""
    pydicom = import_extra("pydicom", "dicom")
    dataset = pydicom.dcmread(path, force=True, stop_before_pixels=not with_pixels)
    if "TransferSyntaxUID" not in dataset.file_meta:
        dataset.file_meta.TransferSyntaxUID = _transfer_syntax(*dataset.original_encoding)
    return dataset


def _transfer_syntax(is_implicit: bool, is_little_endian: bool) -> str:
    if is_implicit:
        return _IMPLICIT_LITTLE_ENDIAN
    return _EXPLICIT_LITTLE_ENDIAN if is_little_endian else _EXPLICIT_BIG_ENDIAN


def functional_group(dataset: Any, frame: int, name: str) -> Any:
    """A frame's fields of one kind: in an enhanced file's groups, or else at the top level."""
    for key, index in (
        ("PerFrameFunctionalGroupsSequence", frame),
        ("SharedFunctionalGroupsSequence", 0),
    ):
        groups = dataset.get(key) or ()
        if index < len(groups) and groups[index].get(name):
            return groups[index].get(name)[0]
    return dataset


def header_of(path: Path) -> Header:
    """The header of a file. A job asks several times, so it is cached until the file changes."""
    status = path.stat()
    version = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return _cached_header(path.absolute(), version)._replace(path=path)


@functools.lru_cache(_CACHED_HEADERS)
def _cached_header(path: Path, version: tuple[int, ...]) -> Header:
    """`version` serves only as part of the cache's key."""
    dataset = read_dataset(path, with_pixels=False)
    shape = _shape(dataset)
    measures = functional_group(dataset, 0, "PixelMeasuresSequence")
    directions = _directions(dataset)
    step = _slice_step(measures)
    positions = _positions(dataset, shape.frames, directions, step)
    return Header(
        path=path,
        series=_series_key(dataset, shape, directions),
        shape=shape,
        positions=positions,
        directions=directions,
        pixel_spacing=_pixel_spacing(dataset, measures),
        thickness=abs(step),
        stated_pages=_stated_pages(dataset, positions, step),
    )


def _numbers(value: object, count: int) -> Array | None:
    """A field as exactly `count` finite numbers, or None if it is anything else."""
    try:
        numbers = np.array(value, np.float64).ravel()
    except (TypeError, ValueError):
        return None
    if len(numbers) != count or not np.isfinite(numbers).all():
        return None
    return numbers


def _shape(dataset: Any) -> Shape:
    if not (dataset.get("Rows") and dataset.get("Columns")):
        raise InputError("it is a DICOM file that holds no picture, or it is cut short")
    return Shape(
        frames=int(dataset.get("NumberOfFrames") or 1),
        rows=int(dataset.Rows),
        columns=int(dataset.Columns),
        samples=int(dataset.get("SamplesPerPixel") or 1),
    )


def _directions(dataset: Any) -> Array | None:
    plane = functional_group(dataset, 0, "PlaneOrientationSequence")
    cosines = _numbers(plane.get("ImageOrientationPatient"), 6)
    if cosines is None or not cosines.any():
        return None
    return cosines.reshape(2, 3)


def _slice_step(measures: Any) -> float:
    """The signed distance from one slice to the next, or 0 if none is stated."""
    for name in ("SpacingBetweenSlices", "SliceThickness"):
        step = _numbers(measures.get(name), 1)
        if step is not None and step.item():
            return float(step.item())
    return 0.0


def _pixel_spacing(dataset: Any, measures: Any) -> tuple[float, ...] | None:
    for field in (measures.get("PixelSpacing"), dataset.get("ImagerPixelSpacing")):
        spacing = _numbers(field, 2)
        if spacing is not None and spacing.min() > 0:
            return tuple(spacing.tolist())
    return None


def _positions(dataset: Any, frames: int, directions: Array | None, step: float) -> Array | None:
    """Each frame's position. If only the first is stated, the rest follow along the normal."""
    stated = _stated_positions(dataset, frames)
    if stated is None or directions is None:
        return None
    if len(stated) >= frames:
        return stated
    offsets = _numbers(dataset.get("GridFrameOffsetVector"), frames)
    if offsets is None:
        if not step:
            return None
        offsets = np.arange(frames) * step
    normal = np.cross(*directions)
    return stated + (offsets - offsets[0])[:, None] * normal


def _stated_positions(dataset: Any, frames: int) -> Array | None:
    """One row for each frame of an enhanced file, and otherwise only the first frame's."""
    is_enhanced = len(dataset.get("PerFrameFunctionalGroupsSequence") or ()) == frames
    positions = []
    for frame in range(frames if is_enhanced else 1):
        plane = functional_group(dataset, frame, "PlanePositionSequence")
        position = _numbers(plane.get("ImagePositionPatient"), 3)
        if position is None:
            return None
        positions.append(position)
    return np.array(positions)


def _stated_pages(dataset: Any, positions: Array | None, step: float) -> Pages:
    if any(name in dataset for name in _CINE_FIELDS):
        return "time"
    if positions is None:
        return "depth" if step else None
    is_stationary = len(positions) > 1 and not np.ptp(positions, axis=0).any()
    return "time" if is_stationary else "depth"


def _series_key(dataset: Any, shape: Shape, directions: Array | None) -> SeriesKey:
    orientation = None
    if directions is not None:
        # Slices of one series differ in the last digits. Adding 0 turns −0 into 0.
        orientation = tuple(directions.round(2).ravel() + 0.0)
    return SeriesKey(
        number=int(dataset.get("SeriesNumber") or 0),
        uid=str(dataset.get("SeriesInstanceUID")),
        shape=shape,
        orientation=str(orientation),
    )
