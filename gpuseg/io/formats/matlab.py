"""MATLAB's `.mat`: versions 4 to 7 by SciPy, and 7.3 by h5py."""

from pathlib import Path
from typing import Any

from gpuseg.core.errors import InputError, import_extra
from gpuseg.core.tensors import Array
from gpuseg.image.raster import Raster
from gpuseg.io.content import Request
from gpuseg.io.formats import arrays
from gpuseg.io.formats.base import Format, first_bytes
from gpuseg.io.formats.matlab_header import complex_arrays
from gpuseg.io.geometry import Geometry

_NON_NUMERIC_CLASSES = ("cell", "struct", "char", "sparse", "object", "function", "opaque")


def _claims(path: Path, head: bytes) -> bool:
    # Version 4 has no magic number, but starts with a small number.
    return head.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and 0 in head[:4])


def _is_hdf5(path: Path) -> bool:
    """By the version number, since the text before it reads 7.0 in some such files."""
    return first_bytes(path, 128)[124:] in (b"\0\2IM", b"\2\0MI")


def _describe(path: Path, request: Request) -> Geometry:
    return Geometry(format="MATLAB", lead=request.unnamed_lead)


def _read(path: Path, request: Request) -> Raster:
    array = _load_hdf5(path, request) if _is_hdf5(path) else _load_classic(path, request)
    return arrays.as_raster(array, request, page_axis=-1)


def _load_classic(path: Path, request: Request) -> Array:
    from scipy.io import whosmat

    complex_names = complex_arrays(path)
    listed = whosmat(path, appendmat=False)
    shapes = {name: shape for name, shape, kind in listed if kind not in _NON_NUMERIC_CLASSES}
    name = arrays.select_variable(shapes, request)
    if name in complex_names:
        raise InputError(f"{name} is complex; a picture must hold real numbers")
    return variable(path, name)


def _load_hdf5(path: Path, request: Request) -> Array:
    """Version 7.3, whose axes are in the opposite order."""
    h5py = import_extra("h5py", "formats")
    with h5py.File(path, "r") as file:
        shapes = {name: file[name].shape[::-1] for name in file if _is_local_array(file, name)}
        array = file[arrays.select_variable(shapes, request)]
        request.admit(*array.chunks or ())  # A chunk may be larger than its array.
        return array[()].T


def _is_local_array(file: Any, name: str) -> bool:
    """Whether it holds numbers in this file. Links and external data would read other files."""
    h5py = import_extra("h5py", "formats")
    if not isinstance(file.get(name, getlink=True), h5py.HardLink):
        return False
    item = file[name]
    if not isinstance(item, h5py.Dataset) or item.dtype.kind not in "biuf":
        return False
    return not (item.external or item.is_virtual)


def variable(path: Path, name: str) -> Any:
    """A variable of any class, as SciPy gives it. None if it is absent or the file is HDF5."""
    from scipy.io import loadmat

    if _is_hdf5(path):
        return None
    return loadmat(path, appendmat=False, variable_names=[name]).get(name)


FORMAT = Format("MATLAB", (".mat",), _claims, _describe, _read, options=("variable",))
