"""NumPy's `.npy` and `.npz`. Nothing is ever unpickled."""

import io
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.image.raster import Raster
from gpuseg.io.content import Request
from gpuseg.io.formats import arrays
from gpuseg.io.formats.base import Format, first_bytes
from gpuseg.io.geometry import Geometry

_NPY_MAGIC = b"\x93NUMPY"
_ZIP_MAGIC = b"PK\3\4"
_WIDEST_NUMBER_BYTES = 16
_MAX_HEADER_BYTES = 1 << 14


def _claims(path: Path, head: bytes) -> bool:
    if head.startswith(_NPY_MAGIC):
        return True
    # Office documents are archives too. The first member's name follows its header of 30 bytes.
    name_length = int.from_bytes(head[26:28], "little")
    first_member = head[30 : 30 + name_length]
    return head.startswith(_ZIP_MAGIC) and first_member.endswith(b".npy")


def _describe(path: Path, request: Request) -> Geometry:
    return Geometry(format="NumPy", lead=request.unnamed_lead)


def _read(path: Path, request: Request) -> Raster:
    is_npy = first_bytes(path, len(_NPY_MAGIC)) == _NPY_MAGIC
    array = _load_npy(path, request) if is_npy else _load_npz(path, request)
    return arrays.as_raster(array, request, page_axis=0)


def _load_npy(path: Path, request: Request) -> Array:
    if request.variable is not None:
        raise InputError("it holds one array, with no name, so variable does not apply")
    with path.open("rb") as stream:
        request.admit(*_shape(stream))
    return np.load(path, allow_pickle=False)


def _load_npz(path: Path, request: Request) -> Array:
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        shapes = {member.removesuffix(".npy"): _shape(archive.open(member)) for member in members}
        name = arrays.select_variable(shapes, request)
        return np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False)


def _shape(stream: IO[bytes]) -> tuple[int, ...]:
    # NumPy would read a header of any stated length, and only then refuse it.
    head = io.BytesIO(stream.read(_MAX_HEADER_BYTES))
    if np.lib.format.read_magic(head) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(head)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(head)
    # A text or a record may be of any width, which must count towards the limit on size.
    if dtype.itemsize > _WIDEST_NUMBER_BYTES:
        return (*shape, dtype.itemsize)
    return shape


FORMAT = Format("NumPy", (".npy", ".npz"), _claims, _describe, _read, options=("variable",))
