"""Group the DICOM files of a folder into series, and select one."""

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path

from gpuseg.core.errors import InputError, import_extra
from gpuseg.io.content import Request
from gpuseg.io.formats.base import first_bytes, is_file
from gpuseg.io.formats.dicom.header import PREFIX_BYTES, Header, claims, header_of, read_dataset


def frame_count(series: Sequence[Header]) -> int:
    return sum(header.shape.frames for header in series)


def is_volume(series: Sequence[Header]) -> bool:
    """Whether these files are slices, and not pictures of their own."""
    if len(series) < 2:
        return False
    return all(header.positions is not None and header.shape.frames == 1 for header in series)


def series_among(headers: Iterable[Header]) -> dict[str, list[Header]]:
    """The files of each series, under the name that `variable` takes."""
    ordered = sorted(headers, key=lambda header: header.series)
    groups = itertools.groupby(ordered, lambda header: header.series)
    return {f"series{number}": list(group) for number, (_, group) in enumerate(groups, 1)}


def headers_in(folder: Path) -> list[Header]:
    """The headers of a folder's DICOM pictures. Reports and directories are skipped."""
    headers = []
    for path in sorted(folder.iterdir()):
        if not _is_visible_dicom(path):
            continue
        try:
            headers.append(header_of(path))
        except ImportError:
            raise
        except Exception as error:
            if _may_be_a_slice(path):
                message = f"{path.name}, which may be a slice, is damaged: {error}"
                raise InputError(message) from error
    return headers


def _is_visible_dicom(path: Path) -> bool:
    if not is_file(path) or path.name.startswith("."):
        return False
    return claims(path, first_bytes(path, PREFIX_BYTES))


def _may_be_a_slice(path: Path) -> bool:
    """True unless the file states that it is something other than an image."""
    if path.name.upper() == "DICOMDIR":
        return False
    pydicom = import_extra("pydicom", "dicom")
    try:
        element = read_dataset(path, with_pixels=False).get_item("SOPClassUID")
        text = element.value.decode("latin-1").rstrip("\0 ")
    except Exception:
        return True
    # Built from the raw bytes, since pydicom would warn of a damaged UID as it converts the element.
    sop_class = pydicom.uid.UID(text, validation_mode=pydicom.config.IGNORE)
    return not sop_class or "Image" in sop_class.name


def select_series(path: Path, request: Request) -> list[Header]:
    """The one file at `path`, or the series that is requested from the folder there."""
    if not path.is_dir():
        if request.variable is not None:
            raise InputError("variable names a series in a folder, and this is one file")
        return [header_of(path)]
    series = _named(series_among(headers_in(path)), request.variable)
    if len(series) > 1 and not is_volume(series):
        raise InputError(
            "its files state no positions, so they are no volume; read them one by one"
        )
    return series


def _named(available: dict[str, list[Header]], name: str | None) -> list[Header]:
    if not available:
        raise InputError("it is a folder, and holds no DICOM series")
    if not name and len(available) == 1:
        return next(iter(available.values()))
    if name in available:
        return available[name]
    listing = ", ".join(f"{key} ({_summary(series)})" for key, series in available.items())
    raise InputError(
        f"it holds {len(available)} series: {listing}; name one with variable=, or as FOLDER:NAME "
        "on the command line"
    )


def _summary(series: Sequence[Header]) -> str:
    shape = series[0].shape
    return f"{len(series)} of ({shape.rows}, {shape.columns})"
