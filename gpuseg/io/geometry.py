"""Where a file's pixels lie in space and time. Labels are written with the same geometry."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from gpuseg.core.tensors import Array

# As tifffile's `extratags` takes them.
Tag: TypeAlias = tuple[Any, ...]

# DICOM's x and y run to the left and the back, and NIfTI's to the right and the front.
LPS_TO_RAS = np.diag([-1, -1, 1])
MM_PER_INCH = 25.4
METRES_PER_INCH = 0.0254
_METRES = {
    "km": 1e3, "m": 1.0, "meter": 1.0, "dm": 0.1, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "μm": 1e-6,
    "um": 1e-6, "micron": 1e-6, "microns": 1e-6, "nm": 1e-9, "Å": 1e-10, "Å".lower(): 1e-10,
    "pm": 1e-12, "in": METRES_PER_INCH, "inch": METRES_PER_INCH,
}  # fmt: skip


@dataclass(frozen=True, kw_only=True, eq=False)
class Geometry:
    """The geometry in a file's header. It holds no name, date or other fact of the picture's subject.

    Attributes:
        format: The file's format.
        lead: The axes that come before the rows: Z, T, or ? where the file names neither.
        spacing: The size of an upright pixel or voxel, in `unit`.
        interval: The seconds between frames.
        orientation: The EXIF orientation that was applied.
        lossy: Whether compression has changed the values.
        map_tags: The GeoTIFF tags that place it on the Earth.
        affine: From array indices to millimetres to the right, the front and the top.
        header: A NIfTI's own, which has two such matrices.
    """

    format: str
    lead: str = ""
    spacing: tuple[float, ...] | None = None
    unit: str | None = None
    interval: float | None = None
    orientation: int = 1
    lossy: bool = False
    map_tags: tuple[Tag, ...] = ()
    affine: Array | None = None
    header: Any = None


def metres(unit: str | None) -> float | None:
    """The length of a unit, if it is a known one."""
    name = (unit or "").replace("\\u00B5", "µ").replace("\\u00b5", "µ").strip()
    return _METRES.get(name) or _METRES.get(name.lower())


def converted(length: float, unit: str | None, into: str | None) -> float:
    """A length in another unit. It is unchanged unless both units are known."""
    source = metres(unit)
    target = metres(into)
    if not source or not target or source == target:
        return length
    return length * source / target


def are_lengths(sizes: Iterable[float]) -> bool:
    """Whether all are positive and finite."""
    return all(0 < size < math.inf for size in sizes)
