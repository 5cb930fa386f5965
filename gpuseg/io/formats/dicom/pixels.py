"""Decode DICOM pixels into the modality's own units, such as Hounsfield's."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuseg.core.errors import InputError, import_extra
from gpuseg.core.tensors import Array
from gpuseg.io.content import Pixels
from gpuseg.io.formats.dicom import codecs, fields
from gpuseg.io.formats.dicom.files import read_dataset
from gpuseg.io.formats.dicom.header import Header, Shape

_PIXEL_FIELDS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_MAX_BYTES_A_VALUE = 8
_RLE = "1.2.840.10008.1.2.5"
# Run-length coding turns two bytes into at most 128.
_MAX_RLE_GROWTH = 64
_MAX_CAUSE_LENGTH = 300


def decode_frames(series: Sequence[Header], order: Array | None) -> Pixels:
    """`(*order.shape,H,W,C)`, where `order` counts through the frames of all files.

    None takes every frame. Files that hold none of `order` are not opened. Padding is not valid.
    """
    if order is None:
        return _joined([_decode_file(header) for header in series])
    owners = np.repeat(np.arange(len(series)), [header.shape.frames for header in series])
    needed = np.unique(owners[order])
    decoded = np.flatnonzero(np.isin(owners, needed))
    pixels = _joined([_decode_file(series[index]) for index in needed])
    return pixels.select(np.searchsorted(decoded, order))


def _joined(files: Sequence[Pixels]) -> Pixels:
    if len(files) == 1:
        return files[0]
    values = np.concatenate([file.values for file in files])
    if all(file.valid is None for file in files):
        return Pixels(values, None)
    masks = [
        np.ones(file.values.shape[:3], bool) if file.valid is None else file.valid for file in files
    ]
    return Pixels(values, np.concatenate(masks))


def _decode_file(header: Header) -> Pixels:
    dataset = read_dataset(header.path, pixel_bytes=math.prod(header.shape) * _MAX_BYTES_A_VALUE)
    raw = _raw_pixels(dataset, header)
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        colors = import_extra("pydicom.pixels", "dicom").apply_color_lut(raw[..., 0], dataset)
        return Pixels(colors[..., :3], None)
    if header.shape.samples > 1:
        return Pixels(raw, None)
    valid = _outside_padding(raw[..., 0], dataset)
    frames = [_rescaled(frame, index, dataset) for index, frame in enumerate(raw)]
    return Pixels(np.stack(frames), valid)


def _raw_pixels(dataset: Any, header: Header) -> Array:
    name = header.path.name
    if not any(field in dataset for field in _PIXEL_FIELDS):
        raise InputError(f"{name} is cut short: its pixels are missing")
    try:
        _complete(dataset, header.shape)
        if dataset.file_meta.TransferSyntaxUID in codecs.DECODERS:
            return codecs.decompressed(dataset, header.shape)
        return _by_pydicom(dataset, header.shape)
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:_MAX_CAUSE_LENGTH] or "they are damaged"
        raise InputError(f"the pixels of {name} cannot be decoded: {cause}") from error


def _complete(dataset: Any, shape: Shape) -> None:
    """Fill in what is absent or empty, as viewers do."""
    if not dataset.get("BitsAllocated"):
        raise InputError("the header does not state BitsAllocated")
    usual = {
        "SamplesPerPixel": shape.samples,
        "PhotometricInterpretation": "MONOCHROME2" if shape.samples == 1 else "RGB",
        "PlanarConfiguration": 0,
        "PixelRepresentation": 0,
        "BitsStored": dataset.BitsAllocated,
    }
    for name, value in usual.items():
        if not dataset.get(name):
            setattr(dataset, name, value)
    dataset.add_new("NumberOfFrames", "IS", shape.frames)


def _by_pydicom(dataset: Any, shape: Shape) -> Array:
    """Pixels that are not compressed, or only by run lengths."""
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax == _RLE:
        if math.prod(shape) > _MAX_RLE_GROWTH * len(dataset.PixelData):
            raise InputError(f"they are too few for the shape {tuple(shape)}")
    elif not syntax.is_transfer_syntax or syntax.is_compressed:
        raise InputError(f"their transfer syntax is {syntax.name}; export them uncompressed")
    values = import_extra("pydicom.pixels", "dicom").pixel_array(dataset)
    if values.size != math.prod(shape):
        raise InputError(f"they are more than the {shape.frames} frames that the header states")
    return values.reshape(shape)


def _outside_padding(raw: Array, dataset: Any) -> Array | None:
    """Where the raw values are outside the padding range, if the file states one."""
    padding = dataset.get("PixelPaddingValue")
    if padding is None:
        return None
    limit = dataset.get("PixelPaddingRangeLimit")
    if limit is None:
        limit = padding
    # The type of these fields is often left open, or wrong, so their bits are read as a pixel's are.
    bits = np.array([_as_uint16(padding), _as_uint16(limit)], np.uint16)
    low, high = np.sort(bits.view(np.int16 if dataset.PixelRepresentation else np.uint16))
    return (raw < low) | (raw > high)


def _as_uint16(value: bytes | int) -> int:
    if isinstance(value, bytes):
        return int.from_bytes(value, "little")
    return value % 2**16


def _rescaled(raw: Array, frame: int, dataset: Any) -> Array:
    """One frame through its lookup table or slope, and so that higher is brighter."""
    transform = fields.functional_group(dataset, frame, "PixelValueTransformationSequence")
    values = _in_modality_units(raw, transform)
    if dataset.PhotometricInterpretation == "MONOCHROME1":
        limits = _in_modality_units(_raw_limits(dataset), transform)
        values = (float(limits.sum()) - values).astype(values.dtype)
    # Rescaling gives float64, which integer pixels do not need.
    if values.dtype != np.float64 or raw.dtype == np.float64:
        return values
    slope, intercept = _slope_and_intercept(transform)
    is_whole = raw.dtype.kind != "f" and slope == 1 and intercept % 1 == 0
    if is_whole and abs(values).max() < 2**15:
        return values.astype(np.int16)
    return values.astype(np.float32)


def _in_modality_units(raw: Array, transform: Any) -> Array:
    if transform.get("ModalityLUTSequence"):
        return import_extra("pydicom.pixels", "dicom").apply_modality_lut(raw, transform)
    if not (fields.text(transform, "RescaleSlope") or fields.text(transform, "RescaleIntercept")):
        return raw
    slope, intercept = _slope_and_intercept(transform)
    return raw.astype(np.float64) * slope + intercept


def _slope_and_intercept(transform: Any) -> tuple[float, float]:
    """A slope of 0 would erase the picture. It is what some writers put for none."""
    slope = fields.essential_decimal(transform, "RescaleSlope", 1) or 1
    return slope, fields.essential_decimal(transform, "RescaleIntercept", 0)


def _raw_limits(dataset: Any) -> Array:
    """The least and the greatest value that the file's bits can hold."""
    sign_bits = dataset.PixelRepresentation
    magnitude = 2 ** (dataset.BitsStored - sign_bits)
    return np.array([-magnitude if sign_bits else 0, magnitude - 1])
