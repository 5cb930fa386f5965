"""Open a PDF, and find whether it has the end and the pages that it should."""

import bisect
import mmap
import re
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from gpuseg.core.errors import InputError, import_extra
from gpuseg.io.content import Request

_OBJECT_START = re.compile(rb"\d\s+\d{1,5}\s+obj\b")
# PDFium may be used by one thread at a time.
_pdfium_lock = threading.Lock()


def pdfium() -> Any:
    return import_extra("pypdfium2", "pdf")


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    _check_end(path)
    with _pdfium_lock, closing(_loaded(path)) as document:
        if len(document) > path.stat().st_size:
            raise InputError(f"it is damaged: it is too small for its {len(document):,} pages")
        yield document


def _loaded(path: Path) -> Any:
    try:
        return pdfium().PdfDocument(path)
    except pdfium().PdfiumError as error:
        message = str(error).lower()
        if "password" in message or "security" in message:
            raise InputError("it is encrypted; save a copy without its password") from error
        raise InputError("it is damaged: its pages cannot be found") from error


def _check_end(path: Path) -> None:
    """PDFium would silently rebuild a cut file, or show an earlier version. Padding may follow."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        end = content.rfind(b"%%EOF")
        is_cut = end < 0 or _OBJECT_START.search(content, end) is not None
    if is_cut:
        raise InputError("it is cut short: the end of the PDF is missing")


def pages_present(document: Any) -> int:
    """PDFium's own count is whatever the file states."""
    stated = len(document)
    if not _lacks_page(document, stated - 1):
        return stated
    return bisect.bisect_left(range(stated), True, key=lambda page: _lacks_page(document, page))


def _lacks_page(document: Any, number: int) -> bool:
    try:
        document.get_page_size(number)
    except pdfium().PdfiumError:
        return True
    return False


def check_has_page(document: Any, number: int) -> None:
    if not _lacks_page(document, number):
        return
    present = pages_present(document)
    if number < present:
        raise InputError(f"it is damaged: page {number}, counted from 0, is missing")
    raise InputError(f"it is damaged: it has {present} of the {len(document)} pages that it states")


def note_losses(document: Any, request: Request) -> None:
    raw = pdfium().raw
    if document.get_formtype() == raw.FORMTYPE_XFA_FULL:
        request.note_once("it is an XFA form, of which only the stand-in pages can be drawn")
