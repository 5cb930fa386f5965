"""NIfTI-1 and 2, as one file or as a `.hdr` and `.img` pair, by nibabel."""

import contextlib
import gzip
import math
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpuseg.core.errors import InputError, import_extra
from gpuseg.core.tensors import Array
from gpuseg.image.raster import Raster
from gpuseg.io.content import Request, raster_of
from gpuseg.io.formats.base import Format, beside
from gpuseg.io.geometry import Geometry, converted

_GZIP = b"\x1f\x8b"
# The first field is the header's own length, in either byte order.
_STARTS = tuple(size.to_bytes(4, order) for size in (348, 540) for order in ("little", "big"))


def _opened(path: Path) -> Any:
    with path.open("rb") as stream:
        return gzip.open(path) if stream.read(2) == _GZIP else path.open("rb")


def _head(path: Path) -> bytes:
    with contextlib.suppress(OSError, EOFError, zlib.error), _opened(path) as stream:
        return stream.read(348)
    return b""


def _header_of(path: Path) -> Path | None:
    pair = beside(path, f"{path.stem}.hdr") if path.suffix.lower() == ".img" else []
    return next((x for x in (*pair, path) if _head(x).startswith(_STARTS)), None)


def _side_files(path: Path, request: Request) -> list[Path]:
    is_pair = path.suffix.lower() in (".hdr", ".img")
    return beside(path, f"{path.stem}.hdr", f"{path.stem}.img") if is_pair else []


@contextlib.contextmanager
def _image(path: Path, *, whole: bool = False) -> Iterator[Any]:
    """Opened by content, where `nibabel.load` would go by the suffix."""
    nibabel, header = import_extra("nibabel", "formats"), _header_of(path) or path
    head = _head(header)
    kinds = {
        b"n+1\0": nibabel.Nifti1Image, b"ni1\0": nibabel.Nifti1Pair,
        b"n+2\0": nibabel.Nifti2Image, b"ni2\0": nibabel.Nifti2Pair,
    }  # fmt: skip
    if len(head) < 348:
        raise InputError("it is cut short, within its NIfTI header")
    kind = kinds.get(head[344:348]) or kinds.get(head[4:8])
    if kind is None:
        raise InputError(
            "it is an Analyze file, which does not say left from right; save it as NIfTI"
        )
    files = {"image": header}
    if len(kind.files_types) == 2:
        values = [path] if header != path else beside(path, f"{path.stem}.img")
        if not values:
            raise InputError(f"it is a NIfTI header, but {path.stem}.img is not beside it")
        files = {"header": header, "image": values[0]}
    with contextlib.ExitStack() as stack:
        streams = {role: stack.enter_context(_opened(x)) for role, x in files.items()}
        yield kind.from_file_map(kind.make_file_map(streams), mmap=False)
        if whole:
            streams["image"].read(1 << 20)  # At its end, gzip checks its sum.


def _geometry(image: Any) -> Geometry:
    header, shape = image.header, image.shape
    zooms = header.get_zooms()[: 3 if len(shape) > 2 and shape[2] > 1 else 2]
    unit = header.get_xyzt_units()[0] if header["xyzt_units"] & 7 in (1, 2, 3) else "mm"
    bare = header.copy()
    bare.extensions.clear()
    bare["descrip"] = bare["aux_file"] = b""
    return Geometry(
        format="NIfTI",
        lead="Z" * (len(zooms) == 3),
        spacing=tuple(map(float, zooms)) if all(0 < x < math.inf for x in zooms) else None,
        unit=unit,
        affine=image.affine,
        header=bare,
    )


def _describe(path: Path, request: Request) -> Geometry:
    with _image(path) as image:
        return _geometry(image)


def _read(path: Path, request: Request) -> Raster:
    """Axes stay in the file's own order."""
    with _image(path, whole=True) as image:
        is_color = bool(image.get_data_dtype().names)
        request.admit(*image.shape, *[3] * is_color)
        count, geometry = math.prod(image.shape[3:]), _geometry(image)
        pages = request.settle(count, f"{count} volume{'s' * (count > 1)}, in {image.shape}")
        values = np.asanyarray(image.dataobj)
        if values.dtype == np.float64 and image.get_data_dtype() != np.float64:
            values = values.astype(np.float32)  # Scaled integers, which need no more.
    space = "ZYX" if geometry.lead else "YX"
    values = np.stack([values[name] for name in "RGB"], -1) if is_color else values
    values = values.reshape(*(*image.shape, 1)[: len(space)], count, -1)
    if isinstance(pages, int) or count == 1:
        values = values[..., pages if isinstance(pages, int) else 0, :]
        space = space.replace("Z", "T") if pages == "time" else space
    elif pages == "channels":
        values = values.reshape(*values.shape[:-2], -1)
    elif pages == "time" or request.pages is None:
        values, space = np.moveaxis(values, -2, 0), "T" + space
    else:
        raise InputError(f"its {count} volumes can be time or channels, or give the number of one")
    return raster_of(values, space + "C", spacing=geometry.spacing, geometry=geometry)


def write(stream: BinaryIO, labels: Array, like: Geometry, *, compressed: bool) -> None:
    """On the grid of `like`. Any time axis of `labels` comes first, and in the file last."""
    nibabel = import_extra("nibabel", "formats")
    if like.header is None:
        steps = (*(converted(x, like.unit, "mm") for x in like.spacing or ()), 1, 1, 1)[:3]
        labels = np.moveaxis(labels, 0, -1) if labels.ndim == 4 else labels
        affine = np.diag([*steps, 1]) if like.affine is None else like.affine
        image = nibabel.Nifti1Image(labels, affine, dtype=labels.dtype)
        if like.affine is not None:
            image.set_sform(affine, "scanner")
            with contextlib.suppress(nibabel.spatialimages.HeaderDataError):  # A tilt has none.
                image.set_qform(affine, "scanner", strip_shears=False)
        image.header.set_xyzt_units("mm" if like.unit else None)
    else:
        header, whole = like.header, like.header.get_data_shape()
        shape = whole[:3]
        if math.prod(whole[3:]) > 1 and labels.size == math.prod(whole):
            labels, shape = np.moveaxis(labels, 0, -1), whole
        if labels.squeeze().shape != tuple(length for length in shape if length > 1):
            raise InputError(f"the labels have shape {labels.shape}, but their source has {shape}")
        is_second = isinstance(header, nibabel.Nifti2Header)
        kind = nibabel.Nifti2Image if is_second else nibabel.Nifti1Image
        image = kind(labels.reshape(shape), None, dtype=labels.dtype)
        image.header.set_zooms(header.get_zooms()[: len(shape)])
        image.set_qform(*header.get_qform(coded=True))
        image.set_sform(*header.get_sform(coded=True))
        image.header["xyzt_units"] = header["xyzt_units"]
    image.header.set_intent("label")
    content = image.to_bytes()
    stream.write(gzip.compress(content, 6, mtime=0) if compressed else content)


FORMAT = Format(
    "NIfTI",
    (".nii", ".nii.gz"),
    lambda path, head: _header_of(path) is not None,
    _describe,
    _read,
    _side_files,
)
