"""Decode DICOM pixels into the modality's own units, such as Hounsfield's."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuseg.core.errors import InputError, import_extra
from gpuseg.core.tensors import Array
from gpuseg.io.content import Pixels
from gpuseg.io.formats.dicom.header import Header, functional_group, read_dataset

_PIXEL_FIELDS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_MAX_CAUSE_LENGTH = 300


def decode_series(series: Sequence[Header]) -> Pixels:
    """All frames as `(N,H,W,C)`, in the order of the files. Padding is not valid."""
    files = [_decode_file(header) for header in series]
    values = np.concatenate([file.values for file in files])
    if all(file.valid is None for file in files):
        return Pixels(values, None)
    everywhere = np.ones(files[0].values.shape[:3], bool)
    masks = [everywhere if file.valid is None else file.valid for file in files]
    return Pixels(values, np.concatenate(masks))


def _decode_file(header: Header) -> Pixels:
    dataset = read_dataset(header.path, with_pixels=True)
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
        return import_extra("pydicom.pixels", "dicom").pixel_array(dataset).reshape(header.shape)
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:_MAX_CAUSE_LENGTH]
        raise InputError(f"the pixels of {name} cannot be decoded: {cause}") from error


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
    apply_modality_lut = import_extra("pydicom.pixels", "dicom").apply_modality_lut
    transform = functional_group(dataset, frame, "PixelValueTransformationSequence")
    values = apply_modality_lut(raw, transform)
    if dataset.PhotometricInterpretation == "MONOCHROME1":
        limits = apply_modality_lut(_raw_limits(dataset), transform)
        values = (float(limits.sum()) - values).astype(values.dtype)
    # pydicom rescales to float64, which integer pixels do not need.
    if values.dtype != np.float64 or raw.dtype == np.float64:
        return values
    if _preserves_integers(transform) and abs(values).max() < 2**15:
        return values.astype(np.int16)
    return values.astype(np.float32)


def _raw_limits(dataset: Any) -> Array:
    """The least and the greatest value that the file's bits can hold."""
    sign_bits = dataset.PixelRepresentation
    magnitude = 2 ** (dataset.BitsStored - sign_bits)
    return np.array([-magnitude if sign_bits else 0, magnitude - 1])


def _preserves_integers(transform: Any) -> bool:
    if float(transform.get("RescaleSlope", 1)) != 1:
        return False
    return float(transform.get("RescaleIntercept", 0)) % 1 == 0
