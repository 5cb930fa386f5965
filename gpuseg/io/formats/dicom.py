"""DICOM, by pydicom: one file, one of many frames, or a folder that holds a series.

Only pixels and geometry are read. No field that describes the patient is kept or shown.
"""

import functools
import itertools
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg.core.errors import InputError, import_extra
from gpuseg.core.tensors import Array
from gpuseg.image.raster import Raster
from gpuseg.io.content import Pages, Request, paged
from gpuseg.io.formats.base import Format, is_file
from gpuseg.io.geometry import Geometry

_SUFFIXES = (".dcm", ".dicom", ".ima")
# Slices count as evenly spaced while none is further than this share of a step from its place.
_UNEVEN = 0.2


class Header(NamedTuple):
    """One file. `positions` has a row for each frame, and `directions` for a row and a column."""

    path: Path
    series: tuple[Any, ...]
    shape: tuple[int, ...]
    positions: Array | None
    directions: Array | None
    pixel: tuple[float, ...] | None
    thickness: float
    stated: Pages


def claims(path: Path, head: bytes) -> bool:
    """Old files have no mark, and start with an element of group 2 or 8."""
    is_bare = path.suffix.lower() in _SUFFIXES and head[:2] in (b"\2\0", b"\x08\0", b"\0\x08")
    return head[128:132] == b"DICM" or is_bare


def _dataset(path: Path, **options: Any) -> Any:
    pydicom = import_extra("pydicom", "dicom")
    data = pydicom.dcmread(path, force=True, **options)
    if "TransferSyntaxUID" not in data.file_meta:
        is_implicit, is_little = data.original_encoding
        uid = "1.2.840.10008.1.2" + ("" if is_implicit else ".1" if is_little else ".2")
        data.file_meta.TransferSyntaxUID = uid
    return data


def _group(data: Any, frame: int, name: str) -> Any:
    """Where a frame's fields of one kind are: in an enhanced file's groups, or else at the top."""
    for key, index in (
        ("PerFrameFunctionalGroupsSequence", frame),
        ("SharedFunctionalGroupsSequence", 0),
    ):
        groups = data.get(key) or ()
        if index < len(groups) and groups[index].get(name):
            return groups[index].get(name)[0]
    return data


def _numbers(value: Any, count: int) -> Array | None:
    try:
        found = np.array(value, np.float64).ravel()
    except (TypeError, ValueError):
        return None
    return found if len(found) == count and np.isfinite(found).all() else None


def _header(path: Path, *_: int) -> Header:
    data = _dataset(path, stop_before_pixels=True)
    if not (data.get("Rows") and data.get("Columns")):
        raise InputError("it is a DICOM file that holds no picture, or it is cut short")
    count, measures = int(data.get("NumberOfFrames") or 1), _group(data, 0, "PixelMeasuresSequence")
    plane = _numbers(_group(data, 0, "PlaneOrientationSequence").get("ImageOrientationPatient"), 6)
    directions = plane.reshape(2, 3) if plane is not None and plane.any() else None
    groups = len(data.get("PerFrameFunctionalGroupsSequence") or ())
    places = [
        _numbers(_group(data, frame, "PlanePositionSequence").get("ImagePositionPatient"), 3)
        for frame in range(count if groups == count else 1)
    ]
    positions = None if directions is None or any(x is None for x in places) else np.array(places)
    steps = (_numbers(measures.get(x), 1) for x in ("SpacingBetweenSlices", "SliceThickness"))
    thickness = next((float(x[0]) for x in steps if x is not None and x[0]), 0.0)
    offsets = _numbers(data.get("GridFrameOffsetVector"), count)
    if positions is not None and directions is not None and len(positions) < count:
        offsets = np.arange(count) * thickness if offsets is None and thickness else offsets
        normal = np.cross(*directions)
        positions = (
            None if offsets is None else positions + (offsets - offsets[0])[:, None] * normal
        )
    sizes = (_numbers(x, 2) for x in (measures.get("PixelSpacing"), data.get("ImagerPixelSpacing")))
    pixel = next((tuple(x.tolist()) for x in sizes if x is not None and x.min() > 0), None)
    is_film = any(x in data for x in ("FrameTime", "FrameTimeVector", "CineRate"))
    is_film |= positions is not None and count > 1 and not np.ptp(positions, axis=0).any()
    stated: Pages = "time" if is_film else "depth" if positions is not None or thickness else None
    shape = count, int(data.Rows), int(data.Columns), int(data.get("SamplesPerPixel") or 1)
    turn = None if directions is None else tuple(directions.round(2).ravel() + 0.0)
    series = (
        int(data.get("SeriesNumber") or 0),
        str(data.get("SeriesInstanceUID")),
        shape,
        str(turn),
    )
    return Header(path, series, shape, positions, directions, pixel, abs(thickness), stated)


_remembered = functools.lru_cache(1 << 14)(_header)


def header_of(path: Path) -> Header:
    """A job asks for each several times, so it is kept while the file stays as it is."""
    status = path.stat()
    found = _remembered(path.absolute(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return found._replace(path=path)


def series_among(headers: Iterable[Header]) -> dict[str, list[Header]]:
    """Under the names that `variable` takes."""
    ordered = sorted(headers, key=lambda header: header.series)
    groups = itertools.groupby(ordered, lambda header: header.series)
    return {f"series{number}": list(group) for number, (_, group) in enumerate(groups, 1)}


def is_volume(series: Sequence[Header]) -> bool:
    """Whether these files are slices, and not pictures of their own."""
    return len(series) > 1 and all(x.positions is not None and x.shape[0] == 1 for x in series)


def headers_in(folder: Path) -> list[Header]:
    """Of its DICOM files that hold a picture, and that can be read so far."""
    found = []
    for path in sorted(x for x in folder.iterdir() if is_file(x) and x.name[0] != "."):
        with path.open("rb") as stream:
            if not claims(path, stream.read(132)):
                continue
        try:
            found.append(header_of(path))
        except ImportError:
            raise
        except Exception as error:
            if path.name.upper() != "DICOMDIR" and _may_be_a_slice(path):
                raise InputError(
                    f"{path.name}, which may be a slice, is damaged: {error}"
                ) from error
    return found


def _may_be_a_slice(path: Path) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            return "Image" in _dataset(path, stop_before_pixels=True).SOPClassUID.name
    except Exception:
        return True


def _chosen(path: Path, request: Request) -> list[Header]:
    if not path.is_dir():
        if request.variable is not None:
            raise InputError("variable names a series in a folder, and this is one file")
        return [header_of(path)]
    found = series_among(headers_in(path))
    if not found:
        raise InputError("it is a folder, and holds no DICOM series")
    name = request.variable or (next(iter(found)) if len(found) == 1 else "")
    if name not in found:
        listing = ", ".join(f"{key} ({len(x)} of {x[0].shape[1:3]})" for key, x in found.items())
        raise InputError(
            f"it holds {len(found)} series: {listing}; name one with variable=, or as FOLDER:NAME "
            "on the command line"
        )
    if len(found[name]) > 1 and not is_volume(found[name]):
        raise InputError(
            "its files state no positions, so they are no volume; read them one by one"
        )
    return found[name]


def _placed(series: Sequence[Header], request: Request) -> tuple[Geometry, Array, Pages]:
    """The geometry, the order of the frames, and what they are."""
    first, count = series[0], sum(x.shape[0] for x in series)
    pages = request.settle(count, f"{count} frames", "depth" if len(series) > 1 else first.stated)
    pages, order, pixel = 0 if count == 1 else pages, np.arange(count), first.pixel or (1.0, 1.0)
    along, down = np.eye(3)[:2] if first.directions is None else first.directions
    origin, step = np.zeros(3), np.cross(along, down) * (first.thickness or 1)
    if first.positions is not None:
        positions = np.concatenate([x.positions for x in series if x.positions is not None])
        order = np.argsort(positions @ step, kind="stable")
        origin = positions[order[pages if isinstance(pages, int) else 0]]
        if pages == "depth" or (pages == "time" and first.stated == "depth"):
            step = _even_step(positions[order])
    axes = [down * pixel[0], along * pixel[1]]
    is_stack = pages in ("depth", "time")
    affine = np.eye(4)
    # DICOM's x and y run to the left and the back, and NIfTI's to the right and the front.
    affine[:3] = np.diag([-1, -1, 1]) @ np.stack(
        [*([step, *axes] if is_stack else [*axes, step]), origin], 1
    )
    depth = (float(np.linalg.norm(step)),) * (pages == "depth")
    geometry = Geometry(
        format="DICOM",
        lead="Z" * is_stack,
        spacing=first.pixel and depth + first.pixel,
        unit="mm",
        affine=affine,
    )
    return geometry, order, pages


def _even_step(positions: Array) -> Array:
    distances = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    step = (positions[-1] - positions[0]) / (len(positions) - 1)
    if distances.min() < 1e-3:
        raise InputError(
            "several of its slices lie in one place, as in a time series; give one's number"
        )
    astray = np.linalg.norm(
        positions - positions[0] - np.arange(len(positions))[:, None] * step, axis=1
    )
    if astray.max() > _UNEVEN * distances.min():
        raise InputError(
            f"its slices are from {distances.min():.3g} to {distances.max():.3g} mm apart, so one is "
            f"missing after slice {int(distances.argmax())}, or they were taken unevenly"
        )
    return step


def _frames(header: Header) -> tuple[Array, Array | None]:
    """`(N,H,W,C)` in the modality's own units, and where that is no padding."""
    pixels, data = import_extra("pydicom.pixels", "dicom"), _dataset(header.path)
    if not any(x in data for x in ("PixelData", "FloatPixelData", "DoubleFloatPixelData")):
        raise InputError(f"{header.path.name} is cut short: its pixels are missing")
    try:
        stored, valid = pixels.pixel_array(data).reshape(header.shape), None
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"the pixels of {header.path.name} cannot be decoded: {cause}") from error
    if data.PhotometricInterpretation == "PALETTE COLOR":
        return pixels.apply_color_lut(stored[..., 0], data)[..., :3], None
    if header.shape[3] > 1:
        return stored, None
    if (padding := data.get("PixelPaddingValue")) is not None:
        ends = [
            padding,
            padding if data.get("PixelPaddingRangeLimit") is None else data.PixelPaddingRangeLimit,
        ]
        # Its type is often left open, or wrong, so its bits are read as the pixels' are.
        codes = [int.from_bytes(x, "little") if isinstance(x, bytes) else x % 65536 for x in ends]
        low, high = np.sort(
            np.array(codes, np.uint16).view("i2" if data.PixelRepresentation else "u2")
        )
        valid = (stored[..., 0] < low) | (stored[..., 0] > high)
    groups = [_group(data, x, "PixelValueTransformationSequence") for x in range(len(stored))]
    values = np.stack([_rescaled(x, group, data) for x, group in zip(stored, groups, strict=True)])
    return values, valid


def _rescaled(stored: Array, group: Any, data: Any) -> Array:
    """By its table or its slope, and so that higher is brighter."""
    rescale = import_extra("pydicom.pixels", "dicom").apply_modality_lut
    values = rescale(stored, group)
    if data.PhotometricInterpretation == "MONOCHROME1":
        top = 2 ** (data.BitsStored - data.PixelRepresentation)
        ends = rescale(np.array([-top * data.PixelRepresentation, top - 1]), group)
        values = (float(ends.sum()) - values).astype(values.dtype)
    if values.dtype != np.float64 or stored.dtype == np.float64:
        return values
    is_whole = (
        float(group.get("RescaleSlope", 1)) == 1
        and float(group.get("RescaleIntercept", 0)) % 1 == 0
    )
    return values.astype(np.int16 if is_whole and abs(values).max() < 2**15 else np.float32)


def _read(path: Path, request: Request) -> Raster:
    series = _chosen(path, request)
    request.admit(sum(x.shape[0] for x in series), *series[0].shape[1:])
    geometry, order, pages = _placed(series, request)
    frames, known = zip(*map(_frames, series), strict=True)
    valid = None
    if any(x is not None for x in known):
        everywhere = np.ones(frames[0].shape[:3], bool)
        valid = np.concatenate([everywhere if x is None else x for x in known])[order]
    raster = paged(np.concatenate(frames)[order], pages, valid=valid, spacing=geometry.spacing)
    return replace(raster, geometry=geometry)


FORMAT = Format(
    "DICOM",
    _SUFFIXES,
    claims,
    lambda path, request: _placed(_chosen(path, request), request)[0],
    _read,
    lambda path, request: [x.path for x in _chosen(path, request)] if path.is_dir() else [],
    ("variable",),
)
