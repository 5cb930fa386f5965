"""Compiled kernels on disk. A file is named by what it was made from, and is whole or absent."""

import contextlib
import functools
import hashlib
import os
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

from gpuseg_kernels.launch import machine_code
from gpuseg_kernels.launch.machine_code import ObjectCode

_PACKAGE = Path(__file__).parents[1]
_LOCK_POLL_SECONDS = 0.2


class Unit(NamedTuple):
    """What is compiled at a time: the kernels of one operator, for "float32" or "float64"."""

    operator: str
    dtype: str


def operators() -> list[str]:
    """Those that have CPU kernels, the longest source first."""
    sources = sorted(_PACKAGE.glob("*/cpu.py"), key=lambda path: -path.stat().st_size)
    return [source.parent.name for source in sources if source.parent.name != "launch"]


def folders() -> list[Path]:
    """Kernels are read from any of these, and written to the first that allows it."""
    if named := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(named, "gpuseg").absolute()]
    shared = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return [_PACKAGE / "__pycache__", Path(shared or os.path.expanduser("~/.cache"), "gpuseg")]


@functools.cache
def _file_name(unit: Unit) -> str:
    """By contents, since an installer or a container's layer changes the files' times."""
    digest = hashlib.sha256(repr(machine_code.target()).encode())
    digest.update((_PACKAGE / unit.operator / "cpu.py").read_bytes())
    for name in ("cpu.py", "compiler.py", "machine_code.py"):
        digest.update((_PACKAGE / "launch" / name).read_bytes())
    return f"{unit.operator}.{unit.dtype}.{digest.hexdigest()[:16]}.kernels"


def read(unit: Unit) -> ObjectCode | None:
    """None if no folder has a sound copy."""
    for folder in folders():
        with contextlib.suppress(OSError), open(folder / _file_name(unit), "rb") as stream:
            if code := ObjectCode.read(stream):
                return code
    return None


def write(unit: Unit, code: ObjectCode) -> None:
    """Does nothing where every folder is read-only or full."""
    for folder in folders():
        partial = folder / f"{uuid.uuid4().hex}.partial"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with open(partial, "wb") as stream:
                code.write(stream)
            partial.replace(folder / _file_name(unit))
            return
        except OSError:
            with contextlib.suppress(OSError):
                partial.unlink()


@contextlib.contextmanager
def turn_to_compile() -> Iterator[None]:
    """Wait until no other process that shares the cache has a turn. A kill gives the turn up."""
    with contextlib.ExitStack() as stack:
        for folder in folders():
            with contextlib.suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                lock_file = stack.enter_context(open(folder / "compiler.lock", "ab"))
                while not _try_lock(lock_file):
                    time.sleep(_LOCK_POLL_SECONDS)
                break
        yield


def _try_lock(file: IO[bytes]) -> bool:
    """The lock lasts until the file is closed. A forked child does not inherit it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True
