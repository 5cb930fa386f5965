"""NIfTI volumes, by nibabel."""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpuseg.core.errors import InputError, import_extra
from gpuseg.io.content import Array, Content, Request


@contextmanager
def _nifti(path: Path) -> Iterator[Any]:
    """Opened by content, where `nibabel.load` would go by the suffix."""
    nibabel = import_extra("nibabel", "formats")
    with path.open("rb") as raw:
        stream: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        kind = nibabel.Nifti2Image if stream.read(8)[4:] == b"n+2\0" else nibabel.Nifti1Image
        stream.seek(0)
        yield kind.from_file_map(kind.make_file_map({"image": stream}), mmap=False)


def read_nifti(path: Path, request: Request) -> Content:
    """Axes stay in the file's own order."""
    with _nifti(path) as image:
        request.admit(*image.shape)
        values, zooms = np.asanyarray(image.dataobj), image.header.get_zooms()[:3]
        if values.dtype.names:
            values = np.stack([values[name] for name in "RGB"], -1)
        elif (count := int(np.prod(values.shape[3:]))) > 1:
            values = values.reshape(*values.shape[:3], count)
            pages = request.settle(count, f"{count} volumes, in {image.shape}")
            if pages in ("depth", "time"):
                raise InputError(f"its {count} volumes can be channels, or give the number of one")
            values = values if pages == "channels" else values[..., pages]
        if values.dtype == np.float64 and image.get_data_dtype() != np.float64:
            values = values.astype(np.float32)  # Scaled integers, which need no more.
        if len(zooms) < 3 or image.shape[2] == 1:
            return Content(values.reshape(*values.shape[:2], -1))
        spacing = tuple(map(float, zooms)) if min(zooms) > 0 else None
        stack: Any = "time" if request.pages == "time" else "depth"
        return Content(values.reshape(*values.shape[:3], -1), stack, spacing)


def write_nifti(stream: BinaryIO, labels: Array, like: Path | None, *, compressed: bool) -> None:
    """With the grid and both of the orientations of the file `like`."""
    nibabel = import_extra("nibabel", "formats")
    if like is None:
        image = nibabel.Nifti1Image(labels, np.eye(4), dtype=labels.dtype)
    else:
        with _nifti(like) as source:
            shape, header = source.shape[:3], source.header
            if labels.squeeze().shape != tuple(length for length in shape if length > 1):
                raise InputError(f"the labels have shape {labels.shape}, but {like} has {shape}")
            image = type(source)(labels.reshape(shape), None, dtype=labels.dtype)
            image.header.set_zooms(header.get_zooms()[:3])
            image.set_qform(*header.get_qform(coded=True))
            image.set_sform(*header.get_sform(coded=True))
            image.header["xyzt_units"] = header["xyzt_units"]
    image.header.set_intent("label")
    content = image.to_bytes()
    stream.write(gzip.compress(content, 6, mtime=0) if compressed else content)
