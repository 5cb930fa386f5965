"""The questions that every format answers."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from gpuseg.image.raster import Raster
from gpuseg.io.content import Request
from gpuseg.io.geometry import Geometry


def _no_side_files(path: Path, request: Request) -> list[Path]:
    return []


class Format(NamedTuple):
    """One kind of file.

    Attributes:
        name: As users know it.
        suffixes: Files that end so are inputs in a folder, whatever they hold.
        claims: Whether a file is one, by its path and its first bytes.
        describe: Its geometry, from the header alone.
        read: Its content. This must call `Request.admit` before it decodes, `Request.settle` or
            `Request.one_page` always, and raise for a file that is not whole.
        side_files: The other files that the content depends on.
        options: Which of `variable` and `dpi` apply. Any other is refused.
    """

    name: str
    suffixes: tuple[str, ...]
    claims: Callable[[Path, bytes], bool]
    describe: Callable[[Path, Request], Geometry]
    read: Callable[[Path, Request], Raster]
    side_files: Callable[[Path, Request], list[Path]] = _no_side_files
    options: tuple[str, ...] = ()


def beside(path: Path, *names: str) -> list[Path]:
    """The files of these names in the folder of `path`, with the suffix in either case."""
    candidates = []
    for name in names:
        stem, dot, suffix = name.rpartition(".")
        for spelling in (suffix, suffix.lower(), suffix.upper()):
            candidates.append(path.with_name(stem + dot + spelling))
    distinct = dict.fromkeys(candidates)
    return [other for other in distinct if is_file(other) and not other.samefile(path)]


def first_bytes(path: Path, count: int) -> bytes:
    with path.open("rb") as stream:
        return stream.read(count)


def last_bytes(path: Path, count: int) -> bytes:
    with path.open("rb") as stream:
        stream.seek(max(path.stat().st_size - count, 0))
        return stream.read()


def is_file(path: Path) -> bool:
    """`Path.is_file`, but False for a name that the system refuses."""
    try:
        return path.is_file()
    except OSError:
        return False
