"""Where and when each frame of a DICOM file was taken. Lengths are in millimetres."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from gpuseg.core.tensors import Array
from gpuseg.io.formats.dicom import fields
from gpuseg.io.formats.dicom.fields import functional_group

# Direction cosines that differ by less than this differ only in their rounding.
COSINE_TOLERANCE = 0.01

_DATE_TIME = re.compile(r"(\d{8})?(\d\d)(\d\d)(\d\d(?:\.\d*)?)?(?:[+-]\d{4})?")
_SECONDS_A_DAY = 86400


class Moment(NamedTuple):
    """What sorts the frames of one place, from the most telling to the least. None is unstated.

    Attributes:
        number: The number of its temporal position.
        acquired: In seconds.
        delay: Milliseconds after the heartbeat, or else after the start of the series.
        dimensions: An enhanced file's own indices of the frame.
    """

    number: float | None
    acquired: float | None
    delay: float | None
    dimensions: tuple[float, ...] | None
    acquisition: float | None
    instance: float | None


class Contrast(NamedTuple):
    """What, other than time, sets apart the frames of one place."""

    image_type: str
    echo: float
    segment: float


class Frame(NamedTuple):
    """One frame, in DICOM's patient coordinates. What is not known is None.

    Attributes:
        position: The centre of its first pixel.
        directions: `(2, 3)`, the unit vectors along a row and down a column.
        pixel_spacing: The distance between rows and between columns.
    """

    position: Array | None
    directions: Array | None
    pixel_spacing: tuple[float, ...] | None
    moment: Moment
    contrast: Contrast


def frame_of(dataset: Any, index: int) -> Frame:
    directions = _directions(_plane(dataset, index, "PlaneOrientationSequence"))
    position = None
    if directions is not None:
        plane = _plane(dataset, index, "PlanePositionSequence")
        position = fields.decimals(plane, "ImagePositionPatient", 3)
    return Frame(
        position=position,
        directions=directions,
        pixel_spacing=pixel_spacing(dataset, index),
        moment=_moment(dataset, index),
        contrast=_contrast(dataset, index),
    )


def are_parallel(one: Frame, other: Frame) -> bool:
    """Whether their rows and columns run alike. Two that state no directions do."""
    if one.directions is None or other.directions is None:
        return one.directions is other.directions
    return bool(abs(one.directions - other.directions).max() < COSINE_TOLERANCE)


def _plane(dataset: Any, index: int, group: str) -> Any:
    """Nuclear medicine states its plane with its detector (PS3.3 C.8.4.11)."""
    plane = functional_group(dataset, index, group)
    detectors = dataset.get("DetectorInformationSequence")
    if plane is dataset and detectors and not fields.text(dataset, "ImagePositionPatient"):
        return detectors[0]
    return plane


def _directions(plane: Any) -> Array | None:
    """Made exactly unit and perpendicular, which rounded cosines are not."""
    cosines = fields.decimals(plane, "ImageOrientationPatient", 6)
    if cosines is None or abs(cosines).max() > 1 + COSINE_TOLERANCE:
        return None
    along_row, down_column = cosines.reshape(2, 3)
    if np.linalg.norm(np.cross(along_row, down_column)) < COSINE_TOLERANCE:
        return None
    along_row = along_row / np.linalg.norm(along_row)
    down_column = down_column - (down_column @ along_row) * along_row
    return np.stack([along_row, down_column / np.linalg.norm(down_column)])


def pixel_spacing(dataset: Any, index: int) -> tuple[float, ...] | None:
    for group, name in (
        ("PixelMeasuresSequence", "PixelSpacing"),
        ("FramePixelDataPropertiesSequence", "ImagerPixelSpacing"),
    ):
        spacing = fields.decimals(functional_group(dataset, index, group), name, 2)
        if spacing is not None and spacing.min() > 0:
            return tuple(spacing.tolist())
    return None


def _moment(dataset: Any, index: int) -> Moment:
    content = functional_group(dataset, index, "FrameContentSequence")
    heartbeat = functional_group(dataset, index, "CardiacSynchronizationSequence")
    dimensions = fields.binary(content, "DimensionIndexValues")
    date = fields.text(dataset, "AcquisitionDate")
    return Moment(
        number=_first_stated(
            fields.binary_number(content, "TemporalPositionIndex"),
            fields.decimal(dataset, "TemporalPositionIdentifier"),
        ),
        acquired=_first_stated(
            _seconds(fields.text(content, "FrameAcquisitionDateTime")),
            _seconds(date + fields.text(dataset, "AcquisitionTime")),
            _seconds(fields.text(dataset, "AcquisitionDateTime")),
        ),
        delay=_first_stated(
            fields.binary_number(heartbeat, "NominalCardiacTriggerDelayTime"),
            fields.decimal(dataset, "TriggerTime"),
            fields.decimal(dataset, "FrameReferenceTime"),
        ),
        dimensions=None if dimensions is None else tuple(dimensions.tolist()),
        acquisition=fields.decimal(dataset, "AcquisitionNumber"),
        instance=fields.decimal(dataset, "InstanceNumber"),
    )


def _first_stated(*numbers: float | None) -> float | None:
    return next((number for number in numbers if number is not None), None)


def _seconds(stamp: str) -> float | None:
    """From a time of day, which may follow a date."""
    match = _DATE_TIME.fullmatch(stamp.replace(":", ""))
    if match is None:
        return None
    date, hours, minutes, seconds = match.groups()
    try:
        days = datetime.date.fromisoformat(date).toordinal() if date else 0
    except ValueError:
        return None
    return days * _SECONDS_A_DAY + int(hours) * 3600 + int(minutes) * 60 + float(seconds or 0)


def _contrast(dataset: Any, index: int) -> Contrast:
    frame_type = functional_group(dataset, index, "MRImageFrameTypeSequence")
    echo = functional_group(dataset, index, "MREchoSequence")
    segment = functional_group(dataset, index, "SegmentIdentificationSequence")
    image_type = fields.text(frame_type, "FrameType") or fields.text(dataset, "ImageType")
    echo_time = fields.binary_number(echo, "EffectiveEchoTime") or fields.decimal(echo, "EchoTime")
    return Contrast(
        image_type=image_type + fields.text(frame_type, "ComplexImageComponent"),
        echo=echo_time or fields.decimal(dataset, "EchoNumbers") or 0,
        segment=fields.binary_number(segment, "ReferencedSegmentNumber") or 0,
    )
