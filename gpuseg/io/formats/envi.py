"""ENVI cubes, by Spectral Python."""

import codecs
import tempfile
from pathlib import Path

import numpy as np

from gpuseg.core.errors import InputError, import_extra
from gpuseg.io.content import Content, Request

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
