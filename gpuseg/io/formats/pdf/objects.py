"""The dictionaries and streams of a page, which PDFium reads but does not show.

PDFium is asked to save a copy of the one page. That copy is decrypted, and lists its objects one
after another in plain syntax (ISO 32000-1, 7.3), however the file itself stores them.
"""

import io
import re
from contextlib import closing
from typing import Any, NamedTuple

from gpuseg.core.errors import InputError
from gpuseg.io.formats.pdf.document import pdfium

_OBJECT = re.compile(rb"(\d+) 0 obj\b")
_STREAM = re.compile(rb"\s*stream\r?\n")
_TOKEN = re.compile(
    rb"""\s*(?: (?P<reference>\d+)\ 0\ R\b
              | /(?P<name>[^\s/<>\[\]()]*)
              | (?P<string>\((?:\\.|[^\\)])*+\)|<[0-9A-Fa-f]*>)
              | (?P<number>[-+]?[\d.]+(?:e[-+]?\d+)?)
              | (?P<word><<|>>|\[|\]|\w+) )""",
    re.VERBOSE | re.DOTALL,
)
_CLOSERS = {b"<<": b">>", b"[": b"]"}
_CONSTANTS = {b"true": True, b"false": False, b"null": None}


class _Reference(NamedTuple):
    number: int


class Entries:
    """A dictionary, and the `data` of its stream if it has one. References are followed."""

    def __init__(self, items: dict[str, Any], objects: dict[int, Any]) -> None:
        self.data = b""
        self._items = items
        self._objects = objects

    def get(self, key: str, default: Any = None) -> Any:
        value = self._followed(self._items.get(key))
        return default if value is None else value

    def listed(self, key: str) -> list[Any]:
        """An entry that may be absent, one value, or an array."""
        value = self.get(key, [])
        return [self._followed(item) for item in value] if isinstance(value, list) else [value]

    def dictionary(self, key: str) -> "Entries":
        """Empty if the entry is absent, or is something else."""
        value = self.get(key)
        return value if isinstance(value, Entries) else Entries({}, {})

    def _followed(self, value: Any) -> Any:
        return self._objects.get(value.number) if isinstance(value, _Reference) else value


def page_entries(document: Any, number: int) -> Entries:
    """The dictionary of a page, with what it inherits."""
    saved = io.BytesIO()
    with closing(pdfium().PdfDocument.new()) as copy:
        try:
            copy.import_pages(document, [number])
        except pdfium().PdfiumError as error:
            raise InputError(f"it is damaged: page {number}, counted from 0, is missing") from error
        copy.save(saved)
    objects = _Parser(saved.getvalue()).objects().values()
    dictionaries = (item for item in objects if isinstance(item, Entries))
    return next(item for item in dictionaries if item.get("Type") == "Page")


def name_of(spelling: bytes) -> str:
    """A name, with its escapes such as #20 undone."""
    plain = re.sub(rb"#([0-9A-Fa-f]{2})", lambda code: bytes([int(code[1], 16)]), spelling)
    return plain.decode("latin-1")


class _Parser:
    def __init__(self, content: bytes) -> None:
        self._content = content
        self._position = 0
        self._objects: dict[int, Any] = {}

    def objects(self) -> dict[int, Any]:
        while start := _OBJECT.search(self._content, self._position):
            self._position = start.end()
            value = self._value(self._token())
            if stream := _STREAM.match(self._content, self._position):
                self._position = stream.end() + int(value.get("Length", 0))
                value.data = self._content[stream.end() : self._position]
            self._objects[int(start[1])] = value
        return self._objects

    def _token(self) -> re.Match[bytes]:
        token = _TOKEN.match(self._content, self._position)
        if token is None:
            raise InputError("it is damaged: the description of a page cannot be read")
        self._position = token.end()
        return token

    def _value(self, token: re.Match[bytes]) -> Any:
        if token["reference"]:
            return _Reference(int(token["reference"]))
        if token["name"] is not None:
            return name_of(token["name"])
        if token["number"]:
            return float(token["number"])
        word = token["word"]
        if word not in _CLOSERS:
            return token["string"] or _CONSTANTS.get(word)
        items = []
        while (token := self._token())["word"] != _CLOSERS[word]:
            items.append(self._value(token))
        if word == b"[":
            return items
        return Entries(dict(zip(items[::2], items[1::2], strict=False)), self._objects)
