"""Labels as NRRD, in the space that 3D Slicer and ITK use."""

import gzip
from typing import BinaryIO

import numpy as np

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.io.formats.nrrd.header import TYPE_NAMES
from gpuseg.io.geometry import LPS_TO_RAS, Geometry, converted

_GZIP_LEVEL = 6


def write(stream: BinaryIO, labels: Array, like: Geometry) -> None:
    """Labels on the grid of `like`. Any time axis comes first in `labels`, and last in the file."""
    has_time = labels.ndim == 4 or (labels.ndim == 3 and like.lead == "T")
    size = labels.shape[has_time:]
    fields = {"type": TYPE_NAMES[labels.dtype.str[1:]][0]}
    if like.affine is None:
        sizes = [*size[::-1]]
        placement = _spacings(like, len(size), has_time)
    else:
        if len(size) == 2 and "Z" in like.lead:
            raise InputError(f"the labels have shape {labels.shape}, but their source is a volume")
        sizes = [*size[::-1], 1][:3]
        placement = _space(like, like.affine, len(size), has_time)
    kinds = ["domain"] * len(sizes)
    if has_time:
        sizes.append(len(labels))
        kinds.append("list")
    fields |= {"dimension": str(len(sizes)), "sizes": " ".join(map(str, sizes))}
    fields |= placement | {"kinds": " ".join(kinds), "endian": "little", "encoding": "gzip"}
    lines = ["NRRD0004", *(f"{name}: {value}" for name, value in fields.items()), "", ""]
    stream.write("\n".join(lines).encode())
    content = labels.astype(labels.dtype.newbyteorder("<"), copy=False).tobytes()
    stream.write(gzip.compress(content, _GZIP_LEVEL, mtime=0))


def _spacings(like: Geometry, count: int, has_time: bool) -> dict[str, str]:
    if like.spacing is None or len(like.spacing) != count:
        return {}
    steps = [repr(float(converted(step, like.unit, "mm"))) for step in like.spacing[::-1]]
    fields = {"spacings": " ".join(steps + ["nan"] * has_time)}
    if converted(1, like.unit, "m") != converted(1, like.unit, "mm"):
        fields["units"] = " ".join(['"mm"'] * count + ['""'] * has_time)
    return fields


def _space(like: Geometry, affine: Array, count: int, has_time: bool) -> dict[str, str]:
    """`count` of the matrix's axes are the array's. After two comes the normal of their plane."""
    *steps, origin = (LPS_TO_RAS @ affine[:3] * converted(1, like.unit, "mm")).T
    directions = [_vector(step) for step in (*steps[:count][::-1], *steps[count:])]
    return {
        "space": "left-posterior-superior",
        "space directions": " ".join(directions + ["none"] * has_time),
        "space origin": _vector(origin),
    }


def _vector(coordinates: Array) -> str:
    # Adding 0 turns −0 into 0.
    return f"({','.join(map(repr, np.add(coordinates, 0.0).tolist()))})"
