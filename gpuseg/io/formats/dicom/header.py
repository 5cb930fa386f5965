"""What one DICOM file states about its frames, read without its pixels."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.io.content import Pages
from gpuseg.io.formats.dicom import fields
from gpuseg.io.formats.dicom.files import read_dataset
from gpuseg.io.formats.dicom.frames import Frame, frame_of
from gpuseg.io.formats.dicom.tiles import Tiling, tiling_of

INDEX_CLASS = "1.2.840.10008.1.3.10"

_CINE_FIELDS = ("FrameTime", "FrameTimeVector", "CineRate")
# The types of nuclear medicine image whose frames are not slices (PS3.3 C.8.4.9.1.1).
_PLANAR_IN_TIME = ("DYNAMIC", "GATED")
_PROJECTIONS = (*_PLANAR_IN_TIME, "STATIC", "WHOLE BODY", "TOMO", "GATED TOMO")
_CACHED_HEADERS = 1 << 14


class Shape(NamedTuple):
    """The shape of one file's pixel array."""

    frames: int
    rows: int
    columns: int
    samples: int


class SeriesKey(NamedTuple):
    """Parallel files with equal keys form one series. Series are numbered in the order of keys."""

    number: float
    uid: str
    shape: Shape


class Header(NamedTuple):
    """One file. It is no larger than the file, however many frames that claims.

    Attributes:
        stated: Each frame of an enhanced file, and otherwise only the first.
        offsets: If only the first is stated, how far along its normal each lies, in millimetres.
            None is by `step`.
        step: The stated distance from one slice to the next, in millimetres, or 0.
        stated_pages: What the file's frames are, if that can be told without their positions.
        interval: The seconds between frames, if that is stated.
        runs_backwards: Whether it is a SPECT volume whose slices run against their normal.
        is_part: Whether it is one of the files that a multi-frame picture was split into.
        is_mosaic: Whether it is Siemens' picture of all slices side by side.
    """

    path: Path
    series: SeriesKey
    shape: Shape
    stated: tuple[Frame, ...]
    offsets: Array | None
    step: float
    stated_pages: Pages
    interval: float | None
    tiling: Tiling | None
    runs_backwards: bool
    is_part: bool
    is_mosaic: bool

    @property
    def has_positions(self) -> bool:
        if any(frame.position is None for frame in self.stated):
            return False
        return len(self.stated) == self.shape.frames or self.stated_pages is not None

    def frames(self) -> list[Frame]:
        """All of them. Check their number first."""
        first = self.stated[0]
        count = self.shape.frames
        if len(self.stated) == count:
            return list(self.stated)
        if first.position is None or first.directions is None or self.stated_pages != "depth":
            return [first] * count
        offsets = np.arange(count) * self.step if self.offsets is None else self.offsets
        positions = first.position + offsets[:, None] * np.cross(*first.directions)
        return [first._replace(position=position) for position in positions]


def header_of(path: Path) -> Header:
    """The header of a file. A job asks several times, so it is cached until the file changes."""
    status = path.stat()
    version = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return _cached_header(path.absolute(), version)._replace(path=path)


@functools.lru_cache(_CACHED_HEADERS)
def _cached_header(path: Path, version: tuple[int, ...]) -> Header:
    """`version` serves only as part of the cache's key."""
    dataset = read_dataset(path)
    shape = _shape(dataset)
    tiling = tiling_of(dataset, shape.frames)
    is_enhanced = len(dataset.get("PerFrameFunctionalGroupsSequence") or ()) == shape.frames
    stated = range(shape.frames if is_enhanced and tiling is None else 1)
    image_type = fields.text(dataset, "ImageType").split("\\")
    step = _slice_step(dataset)
    offsets = _offsets(dataset, shape.frames, step)
    is_part = bool(fields.text(dataset, "ConcatenationUID"))
    frame_time = fields.decimal(dataset, "FrameTime") or 0
    return Header(
        path=path,
        series=SeriesKey(
            number=fields.decimal(dataset, "SeriesNumber") or 0,
            uid=fields.text(dataset, "SeriesInstanceUID"),
            shape=shape._replace(frames=0) if is_part else shape,
        ),
        shape=shape,
        stated=tuple(frame_of(dataset, index) for index in stated),
        offsets=offsets,
        step=step,
        stated_pages=_stated_pages(dataset, image_type, bool(step) or offsets is not None),
        interval=frame_time / 1000 if frame_time > 0 else None,
        tiling=tiling,
        runs_backwards=step < 0 and "DetectorInformationSequence" in dataset,
        is_part=is_part,
        is_mosaic="MOSAIC" in image_type,
    )


def has_picture(dataset: Any) -> bool:
    """MR spectra have rows and columns too."""
    return "Rows" in dataset and "SpectroscopyData" not in dataset


def _shape(dataset: Any) -> Shape:
    if fields.text(dataset.file_meta, "MediaStorageSOPClassUID") == INDEX_CLASS:
        raise InputError("it is the index of a DICOM disc, and holds no picture; name its folder")
    rows = fields.count(dataset, "Rows")
    columns = fields.count(dataset, "Columns")
    if not (has_picture(dataset) and rows and columns):
        raise InputError("it is a DICOM file that holds no picture, or it is cut short")
    frames = fields.essential_decimal(dataset, "NumberOfFrames", 1) or 1
    if frames < 1 or frames % 1:
        raise InputError(f"its NumberOfFrames is {frames:g}")
    return Shape(
        frames=int(frames),
        rows=rows,
        columns=columns,
        samples=fields.count(dataset, "SamplesPerPixel") or 1,
    )


def _slice_step(dataset: Any) -> float:
    """The signed distance from one slice to the next, or 0 if none is stated."""
    measures = fields.functional_group(dataset, 0, "PixelMeasuresSequence")
    between = fields.decimal(measures, "SpacingBetweenSlices")
    return between or fields.decimal(measures, "SliceThickness") or 0.0


def _offsets(dataset: Any, frames: int, step: float) -> Array | None:
    """Those of a dose grid, or of the slices of a SPECT volume, which a gated one repeats."""
    offsets = fields.decimals(dataset, "GridFrameOffsetVector", frames)
    if offsets is not None:
        return offsets - offsets[0]
    slices = fields.binary(dataset, "SliceVector", frames)
    if slices is not None and step:
        return (slices - 1) * step
    return None


def _stated_pages(dataset: Any, image_type: list[str], has_depth: bool) -> Pages:
    if fields.text(dataset, "Modality") == "NM" and set(image_type[2:3]) & set(_PROJECTIONS):
        views = [dataset.get(name) or 1 for name in ("NumberOfDetectors", "NumberOfEnergyWindows")]
        return "time" if image_type[2] in _PLANAR_IN_TIME and views == [1, 1] else None
    if any(fields.text(dataset, name) for name in _CINE_FIELDS):
        return "time"
    return "depth" if has_depth else None
