"""Put the frames of a DICOM series in order, and place them in the patient's coordinates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.io.content import Pages, Request
from gpuseg.io.formats.dicom.header import Header
from gpuseg.io.formats.dicom.series import frame_count
from gpuseg.io.geometry import Geometry

# Slices count as evenly spaced while none is further than this share of a step from its place.
_SPACING_TOLERANCE = 0.2
# Slices that are nearer than this, in millimetres, lie in one place.
_MIN_SLICE_DISTANCE = 1e-3
# DICOM's x and y run to the left and the back, and NIfTI's to the right and the front.
_LPS_TO_RAS = np.diag([-1, -1, 1])


class Placement(NamedTuple):
    """The geometry of a series, the indices that sort its frames, and what those frames are."""

    geometry: Geometry
    order: Array
    pages: Pages


class _Grid(NamedTuple):
    """The first voxel's position, and the vectors to the next slice, row and column."""

    origin: Array
    slice_step: Array
    row_step: Array
    column_step: Array

    def affine(self, *, is_stack: bool) -> Array:
        """From array indices to RAS millimetres. A single slice has its normal as the last axis."""
        if is_stack:
            axes = [self.slice_step, self.row_step, self.column_step]
        else:
            axes = [self.row_step, self.column_step, self.slice_step]
        affine = np.eye(4)
        affine[:3] = _LPS_TO_RAS @ np.stack([*axes, self.origin], 1)
        return affine


def place(series: Sequence[Header], request: Request) -> Placement:
    """Sort the frames along the normal of the first, and find the grid that they lie on."""
    first = series[0]
    pages = _meaning_of_frames(series, request)
    grid = _nominal_grid(first)
    if first.positions is None:
        return Placement(_geometry(first, grid, pages), np.arange(frame_count(series)), pages)

    positions = np.concatenate([each.positions for each in series if each.positions is not None])
    order = np.argsort(positions @ grid.slice_step, kind="stable")
    positions = positions[order]
    grid = grid._replace(origin=positions[pages if isinstance(pages, int) else 0])
    if pages == "depth" or (pages == "time" and first.stated_pages == "depth"):
        grid = grid._replace(slice_step=_even_step(positions))
    return Placement(_geometry(first, grid, pages), order, pages)


def _meaning_of_frames(series: Sequence[Header], request: Request) -> Pages:
    count = frame_count(series)
    stated: Pages = "depth" if len(series) > 1 else series[0].stated_pages
    pages = request.settle(count, f"{count} frames", stated)
    return 0 if count == 1 else pages


def _nominal_grid(header: Header) -> _Grid:
    """The grid at the origin that one header implies, with unit steps where it states none."""
    along_row, down_column = np.eye(3)[:2] if header.directions is None else header.directions
    row_spacing, column_spacing = header.pixel_spacing or (1.0, 1.0)
    return _Grid(
        origin=np.zeros(3),
        slice_step=np.cross(along_row, down_column) * (header.thickness or 1),
        row_step=down_column * row_spacing,
        column_step=along_row * column_spacing,
    )


def _geometry(header: Header, grid: _Grid, pages: Pages) -> Geometry:
    is_stack = pages in ("depth", "time")
    spacing = header.pixel_spacing
    if spacing is not None and pages == "depth":
        spacing = (float(np.linalg.norm(grid.slice_step)), *spacing)
    return Geometry(
        format="DICOM",
        lead="Z" if is_stack else "",
        spacing=spacing,
        unit="mm",
        affine=grid.affine(is_stack=is_stack),
    )


def _even_step(positions: Array) -> Array:
    """The vector from each sorted slice to the next. Uneven slices are refused."""
    distances = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    step = (positions[-1] - positions[0]) / (len(positions) - 1)
    if distances.min() < _MIN_SLICE_DISTANCE:
        raise InputError(
            "several of its slices lie in one place, as in a time series; give one's number"
        )
    even_offsets = np.arange(len(positions))[:, None] * step
    deviations = np.linalg.norm(positions - positions[0] - even_offsets, axis=1)
    if deviations.max() > _SPACING_TOLERANCE * distances.min():
        raise InputError(
            f"its slices are from {distances.min():.3g} to {distances.max():.3g} mm apart, so one is "
            f"missing after slice {int(distances.argmax())}, or they were taken unevenly"
        )
    return step
