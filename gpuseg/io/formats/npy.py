"""NumPy's `.npy` and `.npz`. Nothing is ever unpickled."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from gpuseg.core.errors import InputError
from gpuseg.image.raster import Raster
from gpuseg.io.content import Request
from gpuseg.io.formats import arrays
from gpuseg.io.formats.base import Format
from gpuseg.io.geometry import Geometry

_ARRAY, _ARCHIVE = b"\x93NUMPY", b"PK\3\4"


def _claims(path: Path, head: bytes) -> bool:
    # The first member's name follows its header of 30 bytes. Office documents are archives too.
    first = head[30 : 30 + int.from_bytes(head[26:28], "little")]
    return head.startswith(_ARRAY) or (head.startswith(_ARCHIVE) and first.endswith(b".npy"))


def _describe(path: Path, request: Request) -> Geometry:
    return Geometry(format="NumPy", lead="?" * (request.pages in ("depth", "time")))


def _read(path: Path, request: Request) -> Raster:
    with path.open("rb") as stream:
        if stream.peek(6).startswith(_ARRAY):
            if request.variable is not None:
                raise InputError("it holds one array, with no name, so variable does not apply")
            request.admit(*_shape(stream))
            return arrays.arranged(np.load(path, allow_pickle=False), request, 0)
    with zipfile.ZipFile(path) as archive:
        members = {name[:-4]: name for name in archive.namelist() if name.endswith(".npy")}
        shapes = {name: _shape(archive.open(member)) for name, member in members.items()}
        member = archive.open(members[arrays.chosen(shapes, request)])
        return arrays.arranged(np.lib.format.read_array(member, allow_pickle=False), request, 0)


def _shape(stream: IO[bytes]) -> tuple[int, ...]:
    form = np.lib.format
    is_first = form.read_magic(stream) == (1, 0)
    read = form.read_array_header_1_0 if is_first else form.read_array_header_2_0
    shape, _, dtype = read(stream)
    # A text or a record may be of any width, which the limit must see.
    return shape if dtype.itemsize <= 16 else (*shape, dtype.itemsize)


FORMAT = Format("NumPy", (".npy", ".npz"), _claims, _describe, _read, options=("variable",))
