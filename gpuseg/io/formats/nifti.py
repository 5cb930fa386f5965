"""NIfTI-1 and 2, as one file or as a `.hdr` and `.img` pair, by nibabel."""

import contextlib
import gzip
import io
import math
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpuseg.core.errors import InputError, import_extra
from gpuseg.core.tensors import Array
from gpuseg.image.raster import Raster
from gpuseg.io.content import Pages, Request, raster_of
from gpuseg.io.formats.base import Format, beside, first_bytes
from gpuseg.io.geometry import Geometry, are_lengths, converted

_GZIP_MAGIC = b"\x1f\x8b"
_GZIP_LEVEL = 6
_NIFTI1_HEADER_BYTES = 348
_NIFTI2_HEADER_BYTES = 540
# The first field is the header's own length, in either byte order.
_HEADER_STARTS = tuple(
    size.to_bytes(4, order)
    for size in (_NIFTI1_HEADER_BYTES, _NIFTI2_HEADER_BYTES)
    for order in ("little", "big")
)
# nibabel's class for each magic number.
_IMAGE_CLASSES = {
    b"n+1\0": "Nifti1Image",
    b"ni1\0": "Nifti1Pair",
    b"n+2\0": "Nifti2Image",
    b"ni2\0": "Nifti2Pair",
}
# The low bits of `xyzt_units`, and the units that they name.
_SPACE_UNIT_BITS = 7
_SPACE_UNITS = {1: "meter", 2: "mm", 3: "micron"}
# In voxels: how far the qform may stray from the sform, by the rounding of a source's positions.
_MAX_QFORM_DRIFT = 0.25
# Deflate turns one byte into at most this many.
_MAX_GZIP_GROWTH = 1032


def _opened(path: Path) -> io.BufferedIOBase:
    if first_bytes(path, len(_GZIP_MAGIC)) == _GZIP_MAGIC:
        return gzip.open(path)
    return path.open("rb")


def _head(path: Path) -> bytes:
    with contextlib.suppress(OSError, EOFError, zlib.error), _opened(path) as stream:
        return stream.read(_NIFTI1_HEADER_BYTES)
    return b""


def _header_of(path: Path) -> Path | None:
    """The file that holds the header: the `.hdr` beside an `.img`, or the file itself."""
    headers = beside(path, f"{path.stem}.hdr") if path.suffix.lower() == ".img" else []
    for candidate in (*headers, path):
        if _head(candidate).startswith(_HEADER_STARTS):
            return candidate
    return None


def _claims(path: Path, head: bytes) -> bool:
    return _header_of(path) is not None


def _side_files(path: Path, request: Request) -> list[Path]:
    if path.suffix.lower() not in (".hdr", ".img"):
        return []
    return beside(path, f"{path.stem}.hdr", f"{path.stem}.img")


def _read_header(path: Path) -> Any:
    """nibabel's header, without its extensions. They are not used, and may be of any size."""
    file = _header_of(path) or path
    header_class = _image_class(file).header_class
    with _opened(file) as stream:
        block = stream.read(header_class.sizeof_hdr)
    if len(block) < header_class.sizeof_hdr:
        raise InputError("it is cut short, within its NIfTI header")
    header = header_class(block)
    shape = header.get_data_shape()
    if min(shape, default=0) < 1:
        raise InputError(f"its header states the shape {shape}")
    return header


def _read_values(path: Path, header: Any) -> Array:
    """Scaled. The file is opened by content, where `nibabel.load` would go by the suffix."""
    if not header.is_single:
        path = _values_of_pair(path, _header_of(path) or path)
    dtype = header.get_data_dtype()
    end = header.get_data_offset() + math.prod(header.get_data_shape()) * dtype.itemsize
    with _opened(path) as stream:
        # nibabel sets aside all that the header states, before it reads.
        growth = _MAX_GZIP_GROWTH if isinstance(stream, gzip.GzipFile) else 1
        if end > growth * path.stat().st_size:
            raise InputError(f"{path.name} is cut short: its header states {end:,} bytes")
        proxy = import_extra("nibabel.arrayproxy", "formats").ArrayProxy(stream, header, mmap=False)
        values = np.asanyarray(proxy)
        stream.read(1 << 20)  # At its end, gzip checks its sum.
    # nibabel scales integers to float64, which they do not need.
    if values.dtype == np.float64 and dtype.name != "float64":
        return values.astype(np.float32)
    return values


def _image_class(header: Path) -> Any:
    nibabel = import_extra("nibabel", "formats")
    head = _head(header)
    if len(head) < _NIFTI1_HEADER_BYTES:
        raise InputError("it is cut short, within its NIfTI header")
    # The magic number is last in a NIfTI-1 header, and second in a NIfTI-2 header.
    name = _IMAGE_CLASSES.get(head[344:348]) or _IMAGE_CLASSES.get(head[4:8])
    if name is None:
        raise InputError(
            "it is an Analyze file, which does not say left from right; save it as NIfTI"
        )
    return getattr(nibabel, name)


def _values_of_pair(path: Path, header: Path) -> Path:
    if path != header:
        return path
    found = beside(path, f"{path.stem}.img")
    if not found:
        raise InputError(f"it is a NIfTI header, but {path.stem}.img is not beside it")
    return found[0]


def _geometry(header: Any) -> Geometry:
    shape = header.get_data_shape()
    is_volume = len(shape) > 2 and shape[2] > 1
    zooms = header.get_zooms()[: 3 if is_volume else 2]
    unit = _SPACE_UNITS.get(int(header["xyzt_units"]) & _SPACE_UNIT_BITS, "mm")
    return Geometry(
        format="NIfTI",
        lead="Z" if is_volume else "",
        spacing=tuple(map(float, zooms)) if are_lengths(zooms) else None,
        unit=unit,
        affine=header.get_best_affine(),
        header=_anonymized(header),
    )


def _anonymized(header: Any) -> Any:
    """A copy without the free text, which may describe the subject."""
    header = header.copy()
    header["descrip"] = b""
    header["aux_file"] = b""
    return header


def _describe(path: Path, request: Request) -> Geometry:
    return _geometry(_read_header(path))


def _read(path: Path, request: Request) -> Raster:
    """Axes stay in the file's own order."""
    header = _read_header(path)
    shape = header.get_data_shape()
    is_color = bool(header.get_data_dtype().names)
    channels = (3,) if is_color else ()
    request.admit(*shape, *channels)
    count = math.prod(shape[3:])
    geometry = _geometry(header)
    noun = "volumes" if count > 1 else "volume"
    pages = request.settle(count, f"{count} {noun}, in {shape}")
    values = _read_values(path, header)
    if is_color:
        values = np.stack([values[name] for name in "RGB"], -1)
    space = geometry.lead + "YX"
    size = (*shape, 1)[: len(space)]
    values, axes = _arrange_volumes(values.reshape(*size, count, -1), space, pages, request)
    return raster_of(values, axes, spacing=geometry.spacing, geometry=geometry)


def _arrange_volumes(
    volumes: Array, space: str, pages: Pages, request: Request
) -> tuple[Array, str]:
    """From `(*space, N, C)` to the requested array, and the names of its axes."""
    *size, count, _ = volumes.shape
    if isinstance(pages, int):
        return volumes[..., pages, :], space + "C"
    if count == 1:
        if pages == "time":
            space = space.replace("Z", "T")
        return volumes[..., 0, :], space + "C"
    if pages == "channels":
        return volumes.reshape(*size, -1), space + "C"
    if pages == "time" or request.pages is None:
        return np.moveaxis(volumes, -2, 0), "T" + space + "C"
    raise InputError(f"its {count} volumes can be time or channels, or give the number of one")


def write(stream: BinaryIO, labels: Array, like: Geometry, *, compressed: bool) -> None:
    """Labels on the grid of `like`. Any time axis comes first in `labels`, and last in the file."""
    if like.header is None:
        image = _image_from_geometry(labels, like)
    else:
        image = _image_from_header(labels, like.header)
    image.header.set_intent("label")
    content = image.to_bytes()
    stream.write(gzip.compress(content, _GZIP_LEVEL, mtime=0) if compressed else content)


def _image_from_geometry(labels: Array, like: Geometry) -> Any:
    """For a source in another format."""
    nibabel = import_extra("nibabel", "formats")
    if like.lead == "T" and like.affine is not None and labels.ndim == 3:
        labels = labels[..., None]
    if labels.ndim == 4:
        labels = np.moveaxis(labels, 0, -1)
    if like.affine is None:
        image = nibabel.Nifti1Image(labels, _scaling_affine(like), dtype=labels.dtype)
    else:
        image = nibabel.Nifti1Image(labels, like.affine, dtype=labels.dtype)
        image.set_sform(like.affine, "scanner")
        # A qform cannot hold the shear of a tilted gantry, and is then marked as unknown.
        image.header.set_qform(like.affine, "scanner")
        if _drift(image.header.get_qform(), like.affine, labels.shape) > _MAX_QFORM_DRIFT:
            image.header["qform_code"] = 0
    is_timed = labels.ndim == 4 and like.interval is not None
    if is_timed:
        image.header.set_zooms((*image.header.get_zooms()[:3], like.interval))
    image.header.set_xyzt_units("mm" if like.unit else None, "sec" if is_timed else None)
    return image


def _drift(affine: Array, target: Array, shape: tuple[int, ...]) -> float:
    """A bound on how many voxels apart two matrices of one origin put any voxel."""
    difference = np.linalg.solve(target[:3, :3], affine[:3, :3]) - np.eye(3)
    return float((abs(difference) @ (*shape, 1)[:3]).max())


def _scaling_affine(like: Geometry) -> Array:
    steps = [converted(step, like.unit, "mm") for step in like.spacing or ()]
    padded = [*steps, 1, 1, 1][:3]
    return np.diag([*padded, 1])


def _image_from_header(labels: Array, header: Any) -> Any:
    """For a source in NIfTI, whose two matrices are both copied."""
    nibabel = import_extra("nibabel", "formats")
    full_shape = header.get_data_shape()
    shape = full_shape[:3]
    if math.prod(full_shape[3:]) > 1 and labels.size == math.prod(full_shape):
        labels = np.moveaxis(labels, 0, -1)
        shape = full_shape
    if labels.squeeze().shape != tuple(length for length in shape if length > 1):
        raise InputError(f"the labels have shape {labels.shape}, but their source has {shape}")
    is_nifti2 = isinstance(header, nibabel.Nifti2Header)
    image_class = nibabel.Nifti2Image if is_nifti2 else nibabel.Nifti1Image
    image = image_class(labels.reshape(shape), None, dtype=labels.dtype)
    image.header.set_zooms(header.get_zooms()[: len(shape)])
    image.set_qform(*header.get_qform(coded=True))
    image.set_sform(*header.get_sform(coded=True))
    image.header["xyzt_units"] = header["xyzt_units"]
    return image


FORMAT = Format("NIfTI", (".nii", ".nii.gz"), _claims, _describe, _read, _side_files)
