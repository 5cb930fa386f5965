"""Which files are still pictures, and reading one with a job's options."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import torch

from gpuseg.core.errors import InputError
from gpuseg.image.raster import Raster
from gpuseg.io.alignment import aligned
from gpuseg.io.content import Request, has_data
from gpuseg.io.formats import FORMATS, decode, dicom, files_of, format_of, pdf
from gpuseg.io.formats.base import Format
from gpuseg.io.labels import channels_last
from gpuseg.jobs.task import Input, Setup

_BY_SUFFIX = tuple(suffix for form in FORMATS for suffix in form.suffixes)


def pictures_among(files: Sequence[Path], *, documents: bool) -> list[Input]:
    """Those of a picture's suffix or content. The slices of a DICOM series are one."""
    certain = [path for path in files if path.name.lower().endswith(_BY_SUFFIX)]
    unknown = set(files).difference(certain)
    for path in certain if unknown else ():
        unknown.difference_update(files_of(path, Request()))
    kinds = {path: _format(path) for path in (*certain, *unknown)}
    slices = sorted(path for path, kind in kinds.items() if kind is dicom.FORMAT)
    found = [
        Input(path)
        for path, kind in kinds.items()
        if kind is not dicom.FORMAT
        and (kind or path not in unknown)
        and (documents or not (kind is pdf.FORMAT or path.suffix.lower() == ".pdf"))
    ]
    slices.sort(key=lambda path: path.parent)
    for folder, group in itertools.groupby(slices, lambda path: path.parent):
        found += _series(folder, list(group))
    return sorted(found, key=lambda source: source.path)


def _format(path: Path) -> Format | None:
    with suppress(Exception):
        return format_of(path)
    return None


def _series(folder: Path, files: list[Path]) -> Iterator[Input]:
    """A series is a volume if all of its slices are among `files`."""
    try:
        found = dicom.series_among(dicom.headers_in(folder))
    except (InputError, OSError, ImportError):
        # Reading it will say why.
        yield Input(folder, members=tuple(files)) if len(files) > 1 else Input(files[0])
        return
    for name, series in found.items():
        members = tuple(header.path for header in series)
        if not dicom.is_volume(series) or not set(members) <= set(files):
            yield from (Input(path) for path in members if path in files)
        elif len(found) == 1:
            yield Input(folder, members=members)
        else:
            note = f"it holds {len(found)} series; this is {name}, of {len(members)} slices"
            yield Input(folder, name, members=members, tag=f"-{name}", note=note)


def pages_of(source: Input, setup: Setup) -> list[Input]:
    """Each page of a PDF, named by the number that a viewer shows."""
    count = 1
    if _format(source.path) is pdf.FORMAT and setup.pages in (None, "time"):
        with suppress(Exception):
            count = pdf.page_count(source.path)
    if count < 2:
        return [source]
    digits = len(str(count))
    return [replace(source, page=page, tag=f"-p{page + 1:0{digits}}") for page in range(count)]


def read(source: Input, setup: Setup) -> Raster:
    return declared(decode(source.path, setup.request(source)), setup, region(setup))


def region(setup: Setup) -> Raster | None:
    """The region of interest, as a raster of one channel of bools."""
    if setup.roi is None:
        return None
    found = decode(setup.roi, Request(max_values=setup.max_values, view="numbers"))
    pixels = channels_last(found)
    if pixels.shape[-1] in (2, 4):  # A mask that is drawn on a layer is what can be seen of it.
        alpha = pixels[..., -1:]
        pixels = pixels[..., :-1] if alpha.all() else alpha
    is_lossy = found.geometry is not None and found.geometry.lossy
    inside = torch.from_numpy((pixels > (pixels.max() / 2 if is_lossy else 0)).any(-1))
    inside = inside if found.valid is None else inside & found.valid
    return replace(found, values=inside.unsqueeze(found.axes.index("C")), valid=None)


def declared(picture: Raster, setup: Setup, roi: Raster | None) -> Raster:
    """With what the job's options say of its values."""
    notes = list(picture.notes)
    if setup.nodata is not None:
        picture = picture.within(
            has_data(picture.values.numpy(), setup.nodata, picture.axes.index("C"))
        )
    if roi is not None:
        roi = aligned(roi, picture, notes)
        inside = roi.values.squeeze(roi.axes.index("C"))
        # One outline serves every slice.
        is_flat = inside.shape == picture.sizes("YX")
        picture = picture.within(inside.expand(picture.sizes("ZYX")) if is_flat else inside)
    return replace(
        picture, value_range=setup.value_range or picture.value_range, notes=tuple(notes)
    )
