"""Files of bare arrays: NumPy's and MATLAB's. Nothing is ever unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from gpuseg.core.errors import InputError, import_extra
from gpuseg.io.content import Array, Content, Request

Shapes = dict[str, tuple[int, ...]]


def read_npy(path: Path, request: Request) -> Content:
    with path.open("rb") as stream:
        request.admit(*_header(stream))
    return _content(np.load(path, allow_pickle=False), request, 0)


def read_npz(path: Path, request: Request) -> Content:
    with zipfile.ZipFile(path) as archive:
        members = {name[:-4]: name for name in archive.namelist() if name.endswith(".npy")}
        shapes = {name: _header(archive.open(member)) for name, member in members.items()}
        stream = archive.open(members[_chosen(shapes, request)])
        return _content(np.lib.format.read_array(stream, allow_pickle=False), request, 0)


def read_matlab(path: Path, request: Request) -> Content:
    from scipy.io import loadmat, whosmat

    listed = whosmat(path, appendmat=False)
    others = ("cell", "struct", "char", "sparse", "object", "function", "opaque")
    name = _chosen({name: shape for name, shape, kind in listed if kind not in others}, request)
    return _content(loadmat(path, appendmat=False, variable_names=[name])[name], request, -1)


def read_matlab_hdf5(path: Path, request: Request) -> Content:
    """Version 7.3, which stores its axes in the opposite order."""
    h5py = import_extra("h5py", "formats")
    with h5py.File(path, "r") as file:
        # Links and external data would read other files.
        own = {x: file[x] for x in file if isinstance(file.get(x, getlink=True), h5py.HardLink)}
        shapes = {
            name: item.shape[::-1]
            for name, item in own.items()
            if isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf"
            and not (item.external or item.is_virtual)
        }  # fmt: skip
        return _content(own[_chosen(shapes, request)][()].T, request, -1)


def _header(stream: IO[bytes]) -> tuple[int, ...]:
    form = np.lib.format
    read = (
        form.read_array_header_1_0
        if form.read_magic(stream) == (1, 0)
        else form.read_array_header_2_0
    )
    shape, _, dtype = read(stream)
    # A text or a record may be of any width, which the limit must see.
    return shape if dtype.itemsize <= 16 else (*shape, dtype.itemsize)


def _chosen(shapes: Shapes, request: Request) -> str:
    """The array that was named, or else the only one that is no mere list."""
    name = request.variable
    if name is None:
        pictures = [
            name for name, shape in shapes.items() if math.prod(shape) > max(shape, default=1)
        ]
        name = pictures[0] if len(pictures) == 1 else None
    if name is None or name not in shapes:
        listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(
            f"it holds {listing or 'no arrays of numbers'}; name one with variable=, "
            "or as FILE:NAME on the command line"
        )
    request.admit(*shapes[name])
    return name


def _content(array: Array, request: Request, page_axis: int) -> Content:
    """Pages lie along the first axis in NumPy, and along the last in MATLAB."""
    if not 2 <= array.ndim <= 4 or array.size == 0:
        raise InputError(f"it has shape {array.shape}; a picture is (H,W) or (H,W,C)")
    is_plain = array.ndim == 2 or (array.ndim == 3 and request.pages is None)
    if is_plain and (array.ndim == 2 or array.shape[2] <= 4):
        return Content(array)
    if is_plain and not request.labels:
        end = "last" if page_axis else "first"
        note = f"read as (H,W,C) = {array.shape}; --pages takes the {end} axis as depth, time or channels"
        return Content(array, note=note)
    stack = np.moveaxis(array, page_axis, 0)
    return Content.of_pages(
        stack, request.settle(len(stack), f"{len(stack)} pages, in {array.shape}")
    )
