"""What the axes of a NRRD file are, and where they lie in space."""

import re
from typing import NamedTuple

import numpy as np

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.io.formats.nrrd.header import Header
from gpuseg.io.geometry import LPS_TO_RAS, are_lengths, converted, metres

_SPATIAL_KINDS = ("domain", "space")
_UNKNOWN_KINDS = ("???", "none")
# Any other kind, such as a colour or a vector, is the channels of one voxel.
_PAGE_KINDS = ("list", "time")
# From each named space to RAS. ITK, and so 3D Slicer, takes every other space for LPS.
_TO_RAS = {
    "right-anterior-superior": np.eye(3),
    "ras": np.eye(3),
    "left-anterior-superior": np.diag([-1, 1, 1]),
    "las": np.diag([-1, 1, 1]),
}
_VECTOR = re.compile(r"\(([^()]*)\)|none", re.IGNORECASE)


class Layout(NamedTuple):
    """The file's axes by their numbers, where 0 is the fastest.

    Attributes:
        space: Those in space, from the slowest. A third of one slice is among them.
        pages: That of time, of a list or of a segmentation's layers.
        has_alpha: Whether the last channel is an opacity.
    """

    space: list[int]
    pages: int | None
    channels: int | None
    has_alpha: bool


class Grid(NamedTuple):
    """The step along each axis of `Layout.space`, and the matrix from those axes to RAS."""

    spacing: tuple[float, ...] | None
    unit: str | None
    affine: Array | None


def layout_of(header: Header) -> Layout:
    kinds = _kinds(header)
    spatial = [axis for axis, kind in enumerate(kinds) if kind in _SPATIAL_KINDS]
    # ITK writes time as a fourth axis of space.
    pages = spatial[3:] + [axis for axis, kind in enumerate(kinds) if kind in _PAGE_KINDS]
    channels = [axis for axis in range(len(kinds)) if axis not in spatial + pages]
    if len(spatial) < 2 or len(pages) > 1 or len(channels) > 1:
        raise InputError(
            f"its axes are {' '.join(kinds)[:100]}; a picture has two or three in space, and at most "
            "one of time and one of channels"
        )
    return Layout(
        space=spatial[:3][::-1],
        pages=pages[0] if pages else None,
        channels=channels[0] if channels else None,
        has_alpha="rgba-color" in kinds,
    )


def _kinds(header: Header) -> list[str]:
    """An axis of no stated kind is in space, unless it alone has no direction there."""
    count = len(header.sizes)
    kinds = header.fields.get("kinds", "").lower().split() or ["none"] * count
    if len(kinds) != count:
        raise InputError(f"it states {len(kinds)} kinds for its {count} axes")
    directions = _directions(header)
    for axis, kind in enumerate(kinds):
        if kind in _UNKNOWN_KINDS:
            kinds[axis] = "list" if directions and directions[axis] is None else "domain"
    return kinds


def _vectors(header: Header, key: str, name: str) -> list[Array | None]:
    """Each with three coordinates, or None for `none`."""
    stated = header.fields.get(key, "")
    vectors: list[Array | None] = []
    try:
        if _VECTOR.sub("", stated).strip():
            raise ValueError
        for match in _VECTOR.finditer(stated):
            vectors.append(None if match[1] is None else _coordinates(match[1]))
    except ValueError:
        raise InputError(f"its {name}, {stated[:100]}, cannot be read as vectors") from None
    return vectors


def _coordinates(text: str) -> Array | None:
    numbers = [float(entry) for entry in text.split(",")]
    if len(numbers) > 4:
        raise ValueError
    vector = np.array([*numbers, 0, 0][:3])
    return vector if np.isfinite(vector).all() else None


def _directions(header: Header) -> list[Array | None]:
    directions = _vectors(header, "spacedirections", "space directions")
    if directions and len(directions) != len(header.sizes):
        raise InputError(
            f"it states {len(directions)} space directions for its {len(header.sizes)} axes"
        )
    return directions


def grid_of(header: Header, layout: Layout) -> Grid:
    directions = _directions(header)
    if not directions:
        return _unplaced_grid(header, layout)
    steps = [step for axis in layout.space if (step := directions[axis]) is not None]
    spacing = [float(np.hypot.reduce(step)) for step in steps]
    if len(steps) < len(layout.space) or not are_lengths(spacing):
        raise InputError("its space directions give an axis in space no length")
    if len(steps) == 2:
        steps.append(np.cross(steps[1] / spacing[1], steps[0] / spacing[0]))
    if np.linalg.matrix_rank(np.array(steps) / np.array([*spacing, 1][:3])[:, None]) < 3:
        raise InputError("its space directions are parallel")
    origin = next(iter(_vectors(header, "spaceorigin", "space origin")), None)
    scale = converted(1.0, _unit(header, "spaceunits"), "mm")
    space = header.fields.get("space", "").lower().removesuffix("-time").removesuffix("t")
    affine = np.eye(4)
    columns = np.stack([*steps, np.zeros(3) if origin is None else origin], 1)
    affine[:3] = _TO_RAS.get(space, LPS_TO_RAS) @ columns * scale
    return Grid(tuple(step * scale for step in spacing), "mm", affine)


def _unplaced_grid(header: Header, layout: Layout) -> Grid:
    """That of a file that states only its spacings, or not even those."""
    stated = header.fields.get("spacings", "").replace(",", ".").split()
    if not stated:
        return Grid(None, None, None)
    try:
        spacing = tuple(abs(float(stated[axis])) for axis in layout.space)
    except (ValueError, IndexError):
        raise InputError("its spacings are not one number for each axis") from None
    return Grid(spacing if are_lengths(spacing) else None, _unit(header, "units"), None)


def _unit(header: Header, key: str) -> str | None:
    names = header.fields.get(key, "").replace('"', " ").split()
    return next(filter(metres, names), None)
