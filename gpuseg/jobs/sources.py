"""Which files are still pictures, and reading one with a job's options."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import torch

from gpuseg.core.errors import InputError
from gpuseg.image.raster import Raster
from gpuseg.io.alignment import aligned
from gpuseg.io.content import Request, with_nodata
from gpuseg.io.formats import FORMATS, decode, dicom, files_of, format_of, pdf
from gpuseg.io.formats.base import Format
from gpuseg.io.labels import channels_last
from gpuseg.jobs.options import Setup
from gpuseg.jobs.targets import Input

_PICTURE_SUFFIXES = tuple(suffix for form in FORMATS for suffix in form.suffixes)


def pictures_among(files: Sequence[Path], *, documents: bool) -> list[Input]:
    """Those of a picture's suffix or content. The slices of a DICOM series are one."""
    formats = _picture_formats(files)
    pictures = []
    slices: dict[Path, list[Path]] = {}
    for path in sorted(formats):
        if formats[path] is dicom.FORMAT:
            slices.setdefault(path.parent, []).append(path)
        elif documents or not _is_pdf(path, formats[path]):
            pictures.append(Input(path))
    for folder, paths in slices.items():
        pictures += _dicom_inputs(folder, paths)
    return sorted(pictures, key=lambda source: source.path)


def _picture_formats(files: Sequence[Path]) -> dict[Path, Format | None]:
    """The format of each picture. One that has a picture's suffix alone has None."""
    by_suffix = [path for path in files if path.name.lower().endswith(_PICTURE_SUFFIXES)]
    others = set(files).difference(by_suffix)
    if others:
        for path in by_suffix:  # A header's file of values is no picture of its own.
            others.difference_update(files_of(path, Request()))
    formats = {path: _format(path) for path in by_suffix}
    for path in others:
        if by_content := _format(path):
            formats[path] = by_content
    return formats


def _format(path: Path) -> Format | None:
    with suppress(Exception):
        return format_of(path)
    return None


def _is_pdf(path: Path, file_format: Format | None) -> bool:
    return file_format is pdf.FORMAT or path.suffix.lower() == ".pdf"


def _dicom_inputs(folder: Path, files: list[Path]) -> Iterator[Input]:
    """A series is a volume if all of its slices are among `files`."""
    try:
        all_series = dicom.series_among(dicom.headers_in(folder))
    except (InputError, OSError, ImportError):
        # Reading it will report the error.
        yield Input(folder, members=tuple(files)) if len(files) > 1 else Input(files[0])
        return
    for name, series in all_series.items():
        members = tuple(header.path for header in series)
        if not dicom.is_volume(series) or not set(members) <= set(files):
            yield from (Input(path) for path in members if path in files)
        elif len(all_series) == 1:
            yield Input(folder, members=members)
        else:
            note = f"it holds {len(all_series)} series; this is {name}, of {len(members)} slices"
            yield Input(folder, name, members=members, tag=f"-{name}", note=note)


def pages_of(source: Input, setup: Setup) -> list[Input]:
    """Each page of a PDF, named by the number that a viewer shows."""
    count = 1
    if _format(source.path) is pdf.FORMAT and setup.reading.pages in (None, "time"):
        with suppress(Exception):
            count = pdf.page_count(source.path)
    if count < 2:
        return [source]
    digits = len(str(count))
    return [replace(source, page=page, tag=f"-p{page + 1:0{digits}}") for page in range(count)]


def read(source: Input, setup: Setup) -> Raster:
    picture = decode(source.path, setup.request(source))
    return with_options(picture, setup, read_roi(setup))


def read_roi(setup: Setup) -> Raster | None:
    """The region of interest, as a raster of one channel of bools."""
    if setup.reading.roi is None:
        return None
    mask = decode(setup.reading.roi, Request(max_values=setup.max_values, view="numbers"))
    pixels = channels_last(mask)
    if pixels.shape[-1] in (2, 4):  # On a transparent layer, the mask is whatever is visible.
        alpha = pixels[..., -1:]
        pixels = pixels[..., :-1] if alpha.all() else alpha
    # Lossy compression leaves small values round the mask.
    is_lossy = mask.geometry is not None and mask.geometry.lossy
    threshold = pixels.max() / 2 if is_lossy else 0
    inside = torch.from_numpy((pixels > threshold).any(-1))
    if mask.valid is not None:
        inside = inside & mask.valid
    return replace(mask, values=inside.unsqueeze(mask.axes.index("C")), valid=None)


def with_options(picture: Raster, setup: Setup, roi: Raster | None) -> Raster:
    """With the job's nodata value, region of interest and value range applied."""
    options = setup.reading
    if options.nodata is not None:
        picture = with_nodata(picture, options.nodata)
    notes = list(picture.notes)
    if roi is not None:
        roi = aligned(roi, picture, notes)
        inside = roi.values.squeeze(roi.axes.index("C"))
        if inside.shape == picture.sizes("YX"):  # One outline serves every slice.
            inside = inside.expand(picture.sizes("ZYX"))
        picture = picture.within(inside)
    value_range = options.value_range or picture.value_range
    return replace(picture, value_range=value_range, notes=tuple(notes))
