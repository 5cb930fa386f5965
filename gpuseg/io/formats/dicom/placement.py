"""Sort the frames of a DICOM series into moments and slices, and place them in the patient."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.io.content import Pages, Request
from gpuseg.io.formats.dicom.frames import Frame, are_parallel
from gpuseg.io.formats.dicom.header import Header
from gpuseg.io.formats.volumes import lead_of
from gpuseg.io.geometry import LPS_TO_RAS, Geometry

# Slices count as evenly spaced while none is further than this share of a step from its place.
_SPACING_TOLERANCE = 0.2
# Frames that are nearer than this share of a pixel lie in one place.
_PLACE_TOLERANCE = 0.02
# Pixel sizes that differ by less than this share differ only in their rounding.
_SIZE_TOLERANCE = 2e-3
# A stack that leans by fewer degrees than this does so only by rounding.
_MIN_TILT = 0.5
_ONE_BY_ONE = "--pages time takes the slices one by one, and a number takes one"


class Placement(NamedTuple):
    """How the frames of a series become an array.

    Attributes:
        order: The frames to take, as indices into those of all files in turn. It is `(pages,)`,
            or `(pages, slices)` if each page is a volume.
        pages: What those pages are.
    """

    geometry: Geometry
    order: Array
    pages: Pages


class _IrregularError(InputError):
    """The frames lie on no grid."""


def place(series: Sequence[Header], request: Request) -> Placement:
    frames = [frame for header in series for frame in header.frames()]
    owners = [header for header in series for _ in range(header.shape.frames)]
    places = _places(frames, series)
    if request.pages is None and len(series) == 1 and series[0].stated_pages == "time":
        request = replace(request, pages="time")  # A cine's plane may move from frame to frame.
    try:
        _check_alike(frames)
        if places is None:
            return _unplaced(frames, series, request)
        _check_repeats(places, frames, owners)
        return _on_grid(np.array(places).T, frames, series, request)
    except _IrregularError as error:
        if request.pages in (None, "depth"):
            raise InputError(f"{error}; {_ONE_BY_ONE}") from None
        order = np.concatenate(places) if places else np.arange(len(frames))
        pages = request.settle(len(order), f"{len(order)} frames")
        if isinstance(pages, int):
            return _one_frame(order[pages], frames, series[0])
        request.note_once(f"{error}, so its labels keep no place in the patient")
        return Placement(Geometry(format="DICOM", lead=lead_of(pages)), order, pages)


def _places(frames: Sequence[Frame], series: Sequence[Header]) -> list[list[int]] | None:
    """The frames of each place in order of time, and the places in order along their normal."""
    if not all(header.has_positions for header in series):
        return None
    if not all(are_parallel(frames[0], frame) for frame in frames):
        return None
    heights = _positions(frames) @ _normal(frames[0])
    if series[0].runs_backwards:
        heights = -heights
    order = np.argsort(heights, kind="stable")
    tolerance = _PLACE_TOLERANCE * min(frames[0].pixel_spacing or (1.0,))
    starts = np.flatnonzero(np.diff(heights[order]) > tolerance) + 1
    return [_in_time(sorted(group.tolist()), frames) for group in np.split(order, starts)]


def _in_time(indices: Sequence[int], frames: Sequence[Frame]) -> list[int]:
    """Sorted by contrast, and then by those signs of their moment that all of them have."""
    signs = zip(*(frames[index].moment for index in indices), strict=True)
    stated = [sign for sign in signs if None not in sign]
    contrasts = [frames[index].contrast for index in indices]
    return [key[-1] for key in sorted(zip(contrasts, *stated, indices, strict=True))]


def _positions(frames: Sequence[Frame]) -> Array:
    return np.array([frame.position for frame in frames])


def _directions(frame: Frame) -> Array:
    return np.eye(3)[:2] if frame.directions is None else frame.directions


def _normal(frame: Frame) -> Array:
    return np.cross(*_directions(frame))


def _check_alike(frames: Sequence[Frame]) -> None:
    if not all(are_parallel(frames[0], frame) for frame in frames):
        raise _IrregularError("its frames are not parallel")
    sizes = np.array(list({frame.pixel_spacing for frame in frames} - {None}))
    if len(sizes) > 1 and (np.ptp(sizes, axis=0) > _SIZE_TOLERANCE * sizes.min(0)).any():
        raise _IrregularError(
            f"its pixel spacing changes from slice to slice, between {sizes.min():.4g} and "
            f"{sizes.max():.4g} mm"
        )


def _check_repeats(
    places: list[list[int]], frames: Sequence[Frame], owners: Sequence[Header]
) -> None:
    """Each place must have as many frames as the others, and they must have an order."""
    for indices in places:
        for one, other in itertools.pairwise(indices):
            is_tie = frames[one].moment == frames[other].moment
            is_tie = is_tie and frames[one].contrast == frames[other].contrast
            if is_tie and owners[one] is not owners[other]:
                raise _IrregularError(
                    f"{owners[one].path.name} and {owners[other].path.name} lie in one place, and "
                    "no time or number tells them apart, so one may be a copy"
                )
    counts = [len(indices) for indices in places]
    if min(counts) < max(counts):
        raise _IrregularError(
            f"{max(counts)} of its frames lie in one place, but {min(counts)} at slice "
            f"{counts.index(min(counts))}, so some are missing or repeated"
        )


def _unplaced(frames: Sequence[Frame], series: Sequence[Header], request: Request) -> Placement:
    """Frames that state no positions."""
    first = series[0]
    order = np.arange(len(frames))
    if len(series) > 1:
        order = np.array(_in_time(order.tolist(), frames))
    pages = request.settle(len(frames), f"{len(frames)} frames", first.stated_pages)
    if isinstance(pages, int) or len(frames) == 1:
        return _one_frame(order[pages if isinstance(pages, int) else 0], frames, first)
    step = None if pages == "channels" else _nominal_step(first)
    geometry = _geometry(frames[0], first, step, has_depth=pages == "depth")
    return Placement(replace(geometry, interval=first.interval), order, pages)


def _one_frame(index: int, frames: Sequence[Frame], header: Header) -> Placement:
    return Placement(_geometry(frames[index], header), np.array([index]), 0)


def _on_grid(
    table: Array, frames: Sequence[Frame], series: Sequence[Header], request: Request
) -> Placement:
    """`table` is `(moments, slices)`."""
    moments, slices = table.shape
    if moments == 1:
        return _volume(table[0], frames, series[0], request)
    if slices == 1 and len(series) == 1 and request.pages == "depth":
        return _unplaced(frames, series, request)
    noun = "frames" if slices == 1 else "volumes"
    pages = request.settle(moments, f"{moments} {noun}", "time")
    if pages == "depth":
        raise InputError(
            f"its {moments} {noun} lie in one place, so they can be time or channels, "
            "or give the number of one"
        )
    first = frames[table[0, 0]]
    if slices == 1 and isinstance(pages, int):
        return _one_frame(table[pages, 0], frames, series[0])
    _check_still(table, frames)
    step = None if slices == 1 else _even_step([frames[index] for index in table[0]], request)
    geometry = _geometry(first, series[0], step, has_depth=slices > 1)
    order = table[:, 0] if slices == 1 else table
    if isinstance(pages, int):
        return Placement(geometry, order[pages : pages + 1], 0)
    if pages == "time":
        interval = _interval([frames[index] for index in table[:, 0]], series[0], request)
        geometry = replace(geometry, lead="T" + geometry.lead, interval=interval)
    return Placement(geometry, order, pages)


def _volume(order: Array, frames: Sequence[Frame], header: Header, request: Request) -> Placement:
    pages = request.settle(len(order), f"{len(order)} frames", "depth")
    if isinstance(pages, int) or len(order) == 1:
        return _one_frame(order[pages if isinstance(pages, int) else 0], frames, header)
    step = None
    if pages != "channels":
        step = _even_step([frames[index] for index in order], request)
    geometry = _geometry(frames[order[0]], header, step, has_depth=pages == "depth")
    return Placement(geometry, order, pages)


def _check_still(table: Array, frames: Sequence[Frame]) -> None:
    positions = _positions(frames)[table]
    shift = np.linalg.norm(positions - positions[0], axis=-1).max()
    if shift > min(frames[0].pixel_spacing or (1.0,)) / 2:
        raise _IrregularError(f"its frames of one plane are shifted by up to {shift:.3g} mm")


def _interval(moments: Sequence[Frame], header: Header, request: Request) -> float | None:
    """The seconds between the frames of one place, if they are even."""
    if len({frame.contrast for frame in moments}) > 1:
        request.note_once(
            "its pictures of each place differ in their echo or type, and were taken as moments; "
            "--pages channels takes them as channels"
        )
        return None
    acquired = np.array([frame.moment.acquired for frame in moments], float)
    delays = np.array([frame.moment.delay for frame in moments], float) / 1000
    for steps in (np.diff(acquired), np.diff(delays)):
        if steps.min() > 0 and np.ptp(steps) <= _SPACING_TOLERANCE * steps.min():
            return float(steps.mean())
    return header.interval


def _nominal_step(header: Header) -> Array:
    return _normal(header.stated[0]) * (abs(header.step) or 1)


def _geometry(
    frame: Frame, header: Header, step: Array | None = None, *, has_depth: bool = False
) -> Geometry:
    """That of one frame, or of the stack that starts with it and goes on by `step`."""
    along_row, down_column = _directions(frame)
    row_spacing, column_spacing = frame.pixel_spacing or (1.0, 1.0)
    plane = [down_column * row_spacing, along_row * column_spacing]
    spacing = frame.pixel_spacing
    if step is None:
        # A single slice has its normal as the last axis.
        axes = [*plane, _normal(frame) * (abs(header.step) or 1)]
    else:
        axes = [step, *plane]
        if spacing is not None and has_depth:
            # Measured along the normal, so that a tilted voxel has its true volume.
            spacing = (float(abs(step @ _normal(frame))), *spacing)
    origin = np.zeros(3) if frame.position is None else frame.position
    affine = np.eye(4)
    affine[:3] = LPS_TO_RAS @ np.stack([*axes, origin], 1)
    lead = "" if step is None else "Z"
    return Geometry(format="DICOM", lead=lead, spacing=spacing, unit="mm", affine=affine)


def _even_step(slices: Sequence[Frame], request: Request) -> Array:
    """The vector from each sorted slice to the next."""
    positions = _positions(slices)
    distances = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    step = (positions[-1] - positions[0]) / (len(positions) - 1)
    even_offsets = np.arange(len(positions))[:, None] * step
    deviations = np.linalg.norm(positions - positions[0] - even_offsets, axis=1)
    if deviations.max() > _SPACING_TOLERANCE * distances.min():
        raise _IrregularError(
            f"its slices are from {distances.min():.3g} to {distances.max():.3g} mm apart, so one is "
            f"missing after slice {int(distances.argmax())}, or they were taken unevenly"
        )
    normal = _normal(slices[0])
    tilt = math.degrees(math.atan2(np.linalg.norm(np.cross(step, normal)), abs(step @ normal)))
    if tilt > _MIN_TILT:
        request.note_once(
            f"its slices are tilted by {tilt:.1f}°, as by a gantry; they were not resampled, and "
            "labels in NIfTI or NRRD keep the shear"
        )
    return step
