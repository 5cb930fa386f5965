"""ENVI cubes and NIfTI volumes, which need the extra `formats`."""

import codecs
import gzip
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpuseg.core.errors import InputError, import_extra
from gpuseg.io.content import Array, Content, Request

_ENVI_KEYS = ("lines", "samples", "bands", "data type", "interleave", "byte order")
_ORDERS = ("bsq", "bil", "bip")
_ENVI_ENDS = ("", ".img", ".dat", ".hyspex", ".raw", ".bin", ".bsq", ".bil", ".bip")


def as_ascii(text: bytes) -> str:
    """Text in any usual encoding, less what is not ASCII. In a header that is only description."""
    wide = text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return text.decode("utf-16" if wide else "ascii", "ignore").encode("ascii", "ignore").decode()


def read_envi(header: Path, request: Request, values: Path | None = None) -> Content:
    envi = import_extra("spectral.io.envi", "formats")
    with tempfile.TemporaryDirectory() as folder:
        # Spectral reads only the locale's encoding, and takes an interleave of "Bil" for BSQ.
        plain = Path(folder, "plain.hdr")
        plain.write_bytes(("ENVI" + as_ascii(header.read_bytes()).lower()[4:]).encode())
        facts = envi.read_envi_header(str(plain))
        if missing := [key for key in _ENVI_KEYS if key not in facts]:
            raise InputError(f"its ENVI header does not state {', '.join(missing)}")
        if facts["interleave"] not in _ORDERS:
            raise InputError(f"its interleave is {facts['interleave']!r}; bsq, bil and bip work")
        request.admit(*(facts[key] for key in _ENVI_KEYS[:3]))
        others = {f".{order}" for order in _ORDERS if order != facts["interleave"]}
        found = (path for path in envi_values(header) if path.suffix.lower() not in others)
        if not (values := values or next(found, None)):
            raise InputError(
                f"it is an ENVI header, but no values such as {header.stem}.img lie beside it"
            )
        cube = envi.open(str(plain), str(values.absolute()))
    with cube.fid:
        mapped = cube.open_memmap(interleave="bip")
        if mapped is None:
            raise InputError(f"{cube.filename} is shorter than its header states")
        return Content(np.array(mapped))


def envi_values(header: Path) -> list[Path]:
    """The files beside a header that may hold its values."""
    paths = (header.with_suffix(case(end)) for end in _ENVI_ENDS for case in (str.lower, str.upper))
    return [path for path in dict.fromkeys(paths) if path.is_file() and path != header]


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
