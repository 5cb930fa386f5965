"""One module a format. A file is recognised by its first bytes, and handed to that format's library."""

from dataclasses import replace
from pathlib import Path

from gpuseg.core.errors import InputError
from gpuseg.image.raster import Raster
from gpuseg.io.content import Request
from gpuseg.io.formats import dicom, envi, heic, matlab, nifti, npy, pdf, pillow, tiff
from gpuseg.io.formats.base import Format
from gpuseg.io.geometry import Geometry
from gpuseg.storage.files import PathLike, reading

# Those with a mark of their own come first: an ENVI cube's values have none.
FORMATS = (
    dicom.FORMAT, npy.FORMAT, tiff.FORMAT, heic.FORMAT, pdf.FORMAT, pillow.FORMAT, nifti.FORMAT,
    matlab.FORMAT, envi.FORMAT,
)  # fmt: skip


def format_of(path: PathLike) -> Format | None:
    """The format that claims a file. A folder can only be a DICOM series."""
    path = Path(path)
    if path.is_dir():
        return dicom.FORMAT
    with path.open("rb") as stream:
        head = stream.read(1024)
    return next((form for form in FORMATS if form.claims(path, head)), None)


def decode(path: PathLike, request: Request) -> Raster:
    """The content of a file of any format."""
    with reading(path):
        form = format_of(path) or pillow.FORMAT
        for option in ("variable", "dpi"):
            if getattr(request, option) is not None and option not in form.options:
                takers = " and ".join(x.name for x in FORMATS if option in x.options)
                raise InputError(f"{option} does not apply to it; that goes with {takers} files")
        return replace(form.read(Path(path), request), notes=tuple(request.notes))


def describe(path: PathLike, request: Request) -> Geometry:
    """The geometry of a file of any format."""
    with reading(path):
        form = format_of(path)
        return form.describe(Path(path), request) if form else Geometry(format="unknown")


def files_of(path: Path, request: Request) -> list[Path]:
    """All the files that decide what `path` holds. Faults are left for `decode` to find."""
    own = [] if path.is_dir() else [path]
    try:
        form = format_of(path)
        return own + (form.side_files(path, request) if form else [])
    except Exception:
        return own
