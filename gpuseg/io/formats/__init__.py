"""Find out from its first bytes what a file is, and hand it to the library that reads it."""

import gzip
import zlib
from collections.abc import Callable
from pathlib import Path

from gpuseg.core.errors import InputError
from gpuseg.core.files import PathLike
from gpuseg.io.content import Content, Request
from gpuseg.io.formats import arrays, envi, nifti, pillow, tiff

_FORMATS = "PNG, JPEG, TIFF, WebP, BMP, GIF, .npy, .npz, .mat, ENVI and NIfTI"
_MAGIC = {
    b"\x93NUMPY": "npy", b"PK\3\4": "npz", b"MATLAB 7.3": "hdf5", b"MATLAB": "matlab",
    b"II*\0": "tiff", b"MM\0*": "tiff", b"II+\0": "tiff", b"MM\0+": "tiff",
}  # fmt: skip
_READERS: dict[str, Callable[[Path, Request], Content]] = {
    "npy": arrays.read_npy, "npz": arrays.read_npz, "matlab": arrays.read_matlab,
    "hdf5": arrays.read_matlab_hdf5, "envi": envi.read_envi, "nifti": nifti.read_nifti,
    "tiff": tiff.read,
}  # fmt: skip


def kind_of(path: PathLike) -> str | None:
    """The name of a file's format, or None for those that are left to Pillow."""
    with open(path, "rb") as stream:
        head = stream.read(352)
    if head.startswith(b"\x1f\x8b"):
        try:
            with gzip.open(path) as stream:
                return "nifti" if _is_nifti(stream.read(352)) else None
        except (OSError, EOFError, zlib.error):
            return None
    if envi.as_ascii(head).startswith("ENVI"):
        return "envi"
    found = (kind for magic, kind in _MAGIC.items() if head.startswith(magic))
    return next(found, "nifti" if _is_nifti(head) else None)


def _is_nifti(head: bytes) -> bool:
    return head[344:348] == b"n+1\0" or head[4:8] == b"n+2\0"


def decode(path: PathLike, request: Request) -> Content:
    """The content of a file of any format. Call it inside `reading`."""
    path = Path(path)
    if kind := kind_of(path):
        return _READERS[kind](path, request)
    # An ENVI cube's values have no mark of their own.
    beside = path.with_name(f"{path.name}.hdr"), path.with_suffix(".hdr")
    headers = [header for header in beside if header.is_file() and kind_of(header) == "envi"]
    if content := pillow.read(path, request, surely=bool(headers)):
        return content
    if headers:
        return envi.read_envi(headers[0], request, path)
    raise InputError(
        f"{'it is no picture' if path.stat().st_size else 'it is empty'}; {_FORMATS} work"
    )
