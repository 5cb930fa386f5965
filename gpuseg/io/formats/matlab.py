"""MATLAB's `.mat`: versions 4 to 7 by SciPy, and 7.3 by h5py."""

from pathlib import Path
from typing import Any

from gpuseg.core.errors import import_extra
from gpuseg.image.raster import Raster
from gpuseg.io.content import Request
from gpuseg.io.formats import arrays
from gpuseg.io.formats.base import Format
from gpuseg.io.geometry import Geometry

_NO_NUMBERS = ("cell", "struct", "char", "sparse", "object", "function", "opaque")


def _claims(path: Path, head: bytes) -> bool:
    # Version 4 has no mark, but starts with a small number.
    return head.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and 0 in head[:4])


def _is_hdf5(path: Path) -> bool:
    """By the version number, since the text before it says 7.0 in some such files."""
    with path.open("rb") as stream:
        return stream.read(128)[124:] in (b"\0\2IM", b"\2\0MI")


def _describe(path: Path, request: Request) -> Geometry:
    return Geometry(format="MATLAB", lead="?" * (request.pages in ("depth", "time")))


def _read(path: Path, request: Request) -> Raster:
    if _is_hdf5(path):
        return _read_hdf5(path, request)
    from scipy.io import whosmat

    listed = whosmat(path, appendmat=False)
    shapes = {name: shape for name, shape, kind in listed if kind not in _NO_NUMBERS}
    return arrays.arranged(variable(path, arrays.chosen(shapes, request)), request, -1)


def _read_hdf5(path: Path, request: Request) -> Raster:
    """It stores its axes in the opposite order."""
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
        return arrays.arranged(own[arrays.chosen(shapes, request)][()].T, request, -1)


def variable(path: Path, name: str) -> Any:
    """One of any kind, as SciPy gives it, or None."""
    from scipy.io import loadmat

    return (
        None if _is_hdf5(path) else loadmat(path, appendmat=False, variable_names=[name]).get(name)
    )


FORMAT = Format("MATLAB", (".mat",), _claims, _describe, _read, options=("variable",))
