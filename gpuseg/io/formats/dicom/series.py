"""Group the DICOM files of a folder into series, and select one."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from gpuseg.core.errors import InputError, import_extra
from gpuseg.io.content import Request
from gpuseg.io.formats.base import first_bytes, is_file
from gpuseg.io.formats.dicom import fields, files
from gpuseg.io.formats.dicom.frames import are_parallel
from gpuseg.io.formats.dicom.header import Header, SeriesKey, has_picture, header_of


def frame_count(series: Sequence[Header]) -> int:
    return sum(header.shape.frames for header in series)


def is_volume(series: Sequence[Header]) -> bool:
    """Whether these files are slices or moments, and not pictures of their own."""
    if len(series) < 2 or not all(header.has_positions for header in series):
        return False
    return all(header.shape.frames == 1 or header.is_part for header in series)


def series_among(headers: Iterable[Header]) -> dict[str, list[Header]]:
    """The files of each series, under the name that `variable` takes."""
    by_key: dict[SeriesKey, list[list[Header]]] = {}
    for header in headers:
        stacks = by_key.setdefault(header.series, [])
        for stack in stacks:
            if are_parallel(stack[0].stated[0], header.stated[0]):
                stack.append(header)
                break
        else:
            stacks.append([header])
    ordered = sorted((stack for stacks in by_key.values() for stack in stacks), key=_rank)
    return {f"series{number}": stack for number, stack in enumerate(ordered, 1)}


def _rank(series: Sequence[Header]) -> tuple[SeriesKey, str]:
    directions = series[0].stated[0].directions
    # Adding 0 turns −0 into 0.
    orientation = None if directions is None else tuple(directions.round(2).ravel() + 0.0)
    return series[0].series, str(orientation)


def headers_in(folder: Path) -> list[Header]:
    """The headers of a folder's DICOM pictures. Reports and indices are skipped."""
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
    head = first_bytes(path, files.HEAD_BYTES)
    if not head:
        return path.suffix.lower() in files.SUFFIXES
    is_cut_in_preamble = (bytes(files.PREAMBLE_BYTES) + files.MAGIC).startswith(head)
    return is_cut_in_preamble or files.claims(path, head)


def _may_be_a_slice(path: Path) -> bool:
    """True unless the file states, in full, that it is something other than an image."""
    if path.name.upper() == "DICOMDIR":
        return False
    pydicom = import_extra("pydicom", "dicom")
    try:
        dataset = files.read_dataset(path)
    except Exception:
        return True
    stated = fields.text(dataset, "SOPClassUID")
    stated = stated or fields.text(dataset.file_meta, "MediaStorageSOPClassUID")
    sop_class = pydicom.uid.UID(stated, validation_mode=pydicom.config.IGNORE)
    return not sop_class or "Image" in sop_class.name or has_picture(dataset)


def select_series(path: Path, request: Request) -> list[Header]:
    """The one file at `path`, or the series that is requested from the folder there."""
    if not path.is_dir():
        if request.variable is not None:
            raise InputError("variable names a series in a folder, and this is one file")
        return [header_of(path)]
    series = _named(series_among(headers_in(path)), request.variable)
    if len(series) == 1 or all(header.has_positions for header in series):
        return series
    if request.pages in (None, "depth") or any(header.tiling for header in series):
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
