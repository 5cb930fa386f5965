"""One module a format. A file is recognised by its first bytes, and handed to that format's library."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from gpuseg.core.errors import InputError
from gpuseg.image.raster import Raster
from gpuseg.io.content import Request
from gpuseg.io.formats import dicom, envi, heic, matlab, nifti, npy, nrrd, pdf, pillow, tiff
from gpuseg.io.formats.base import Format, first_bytes
from gpuseg.io.geometry import Geometry
from gpuseg.storage.files import PathLike, reading

# Formats with a magic number come first, since the raw values of an ENVI cube have none.
FORMATS = (
    dicom.FORMAT,
    npy.FORMAT,
    nrrd.FORMAT,
    tiff.FORMAT,
    heic.FORMAT,
    pdf.FORMAT,
    pillow.FORMAT,
    nifti.FORMAT,
    matlab.FORMAT,
    envi.FORMAT,
)
_HEAD_BYTES = 1024


def format_of(path: PathLike) -> Format | None:
    """The format that claims a file. A folder can only be a DICOM series."""
    path = Path(path)
    if path.is_dir():
        return dicom.FORMAT
    head = first_bytes(path, _HEAD_BYTES)
    return next((candidate for candidate in FORMATS if candidate.claims(path, head)), None)


def decode(path: PathLike, request: Request) -> Raster:
    """The content of a file of any format."""
    with reading(path):
        file_format = format_of(path) or pillow.FORMAT
        _check_options(file_format, request)
        raster = file_format.read(Path(path), request)
        return replace(raster, notes=tuple(request.notes))


def _check_options(file_format: Format, request: Request) -> None:
    for option in ("variable", "dpi"):
        if getattr(request, option) is not None and option not in file_format.options:
            names = " and ".join(other.name for other in FORMATS if option in other.options)
            raise InputError(f"{option} does not apply to it; that goes with {names} files")


def describe(path: PathLike, request: Request) -> Geometry:
    """The geometry of a file of any format."""
    with reading(path):
        file_format = format_of(path)
        if file_format is None:
            return Geometry(format="unknown")
        return file_format.describe(Path(path), request)


def files_of(path: Path, request: Request) -> list[Path]:
    """All the files that decide what `path` holds. Faults are left for `decode` to find."""
    files = [] if path.is_dir() else [path]
    with suppress(Exception):
        if file_format := format_of(path):
            files += file_format.side_files(path, request)
    return files
