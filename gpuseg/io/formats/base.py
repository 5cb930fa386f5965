"""The questions that every format answers."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from gpuseg.image.raster import Raster
from gpuseg.io.content import Request
from gpuseg.io.geometry import Geometry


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
    side_files: Callable[[Path, Request], list[Path]] = lambda path, request: []
    options: tuple[str, ...] = ()


def beside(path: Path, *names: str) -> list[Path]:
    """The files of these names in the folder of `path`, with the suffix in either case."""
    spelt = (
        path.with_name(stem + dot + case(suffix))
        for stem, dot, suffix in (name.rpartition(".") for name in names)
        for case in (str, str.lower, str.upper)
    )
    return [other for other in dict.fromkeys(spelt) if is_file(other) and not other.samefile(path)]


def is_file(path: Path) -> bool:
    """False too for a name that the system refuses."""
    try:
        return path.is_file()
    except OSError:
        return False
