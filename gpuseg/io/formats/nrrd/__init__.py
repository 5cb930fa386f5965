"""NRRD, as 3D Slicer and ITK save it. The slowest axis in space comes first, as a DICOM's does."""

import math
from pathlib import Path
from typing import NamedTuple

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.image.raster import Raster
from gpuseg.io.content import Pages, Request, over_white, paged
from gpuseg.io.formats import volumes
from gpuseg.io.formats.base import Format
from gpuseg.io.formats.nrrd import segments
from gpuseg.io.formats.nrrd.header import Header, is_header, read_header
from gpuseg.io.formats.nrrd.layout import Layout, grid_of, layout_of
from gpuseg.io.formats.nrrd.values import data_files, read_values
from gpuseg.io.formats.nrrd.writer import write
from gpuseg.io.geometry import Geometry

__all__ = ["FORMAT", "write"]


class _Plan(NamedTuple):
    """How a file becomes a raster. `pages` are its slices, unless it `has_volumes` as its pages."""

    layout: Layout
    geometry: Geometry
    pages: Pages
    has_volumes: bool
    merges_layers: bool


def _plan(header: Header, request: Request) -> _Plan:
    sizes = header.sizes
    request.admit(*sizes[::-1])
    layout = layout_of(header)
    is_segmentation = segments.is_segmentation(header)
    if is_segmentation and math.prod(sizes) == 1:
        raise InputError("it is an empty segmentation, which Slicer saves without its grid")
    count = 1 if layout.pages is None else sizes[layout.pages]
    merges_layers = is_segmentation and count > 1 and request.pages in (None, "depth", "time")
    if merges_layers:
        count = 1
    depth = sizes[layout.space[0]] if len(layout.space) == 3 else 1
    has_volumes = count > 1 and depth > 1
    if count > 1:
        pages = request.settle(count, f"{count} {'volumes' if has_volumes else 'pictures'}", "time")
        if pages == "depth":
            raise InputError(
                f"its {count} pages can be time or channels, or give the number of one"
            )
    else:
        pages = request.settle(depth, f"{depth} slices" if depth > 1 else "one picture", "depth")
        if depth == 1:
            pages = 0
    geometry = _geometry(header, layout, pages, is_time=count > 1, has_depth=depth > 1)
    return _Plan(layout, geometry, pages, has_volumes, merges_layers)


def _geometry(
    header: Header, layout: Layout, pages: Pages, *, is_time: bool, has_depth: bool
) -> Geometry:
    """`pages` are moments if it `is_time`, and else slices."""
    spacing, unit, affine = grid_of(header, layout)
    is_stack = has_depth and (is_time or pages in ("depth", "time"))
    if affine is not None and not is_stack and len(layout.space) == 3:
        if isinstance(pages, int) and not is_time:
            affine[:, 3] += pages * affine[:, 0]
        affine = affine[:, [1, 2, 0, 3]]  # A single slice has its normal as the last axis.
    if spacing is not None and not (is_stack and (is_time or pages == "depth")):
        spacing = spacing[-2:]
    lead = "T" if is_time and pages == "time" else ""
    if is_stack:
        lead += "Z"
    return Geometry(format="NRRD", lead=lead, spacing=spacing, unit=unit, affine=affine)


def _describe(path: Path, request: Request) -> Geometry:
    return _plan(read_header(path), request).geometry


def _read(path: Path, request: Request) -> Raster:
    header = read_header(path)
    plan = _plan(header, request)
    values = _arranged(read_values(header), plan.layout)
    if plan.merges_layers:
        values = segments.merged(values, header, request)[None]
    if plan.layout.has_alpha and not request.keeps_alpha:
        values = over_white(values, request)
    geometry = plan.geometry
    if plan.has_volumes:
        return volumes.paged_volumes(values, plan.pages, geometry=geometry)
    pictures = values.reshape(-1, *values.shape[2:])
    return paged(pictures, plan.pages, spacing=geometry.spacing, geometry=geometry)


def _arranged(values: Array, layout: Layout) -> Array:
    """As `(N,D,H,W,C)`, from the file's order."""
    roles = [layout.pages, *[None, *layout.space][-3:], layout.channels]
    arranged = values.T.transpose([axis for axis in roles if axis is not None])
    return arranged[tuple(None if axis is None else slice(None) for axis in roles)]


def _claims(path: Path, head: bytes) -> bool:
    return is_header(head)


def _side_files(path: Path, request: Request) -> list[Path]:
    return data_files(read_header(path))


FORMAT = Format("NRRD", (".nrrd", ".nhdr"), _claims, _describe, _read, _side_files)
