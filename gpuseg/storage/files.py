"""Reading with clear errors, and writing that is all or nothing."""

import hashlib
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO, TypeAlias

from gpuseg.core.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

_ledger: ContextVar[dict[Path, str] | None] = ContextVar("ledger", default=None)


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn whatever a decoder raises for a missing or damaged file into an `InputError`."""
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise InputError(f"cannot read {os.fspath(path)}: {cause}") from error


@contextmanager
def writing(path: PathLike) -> Iterator[BinaryIO]:
    """A stream whose bytes appear under `path` only once all are written. Makes the folder."""
    final = Path(path)
    final.parent.mkdir(parents=True, exist_ok=True)
    partial = final.with_name(f".{_name_hash(final)}-{secrets.token_hex(4)}.partial")
    try:
        with partial.open("w+b") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if (ledger := _ledger.get()) is not None:
            ledger[final] = checksum(partial)
        partial.replace(final)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def logging_writes(ledger: dict[Path, str]) -> Iterator[None]:
    """Enter the checksum of each file that this thread writes, before anyone else can replace it."""
    token = _ledger.set(ledger)
    try:
        yield
    finally:
        _ledger.reset(token)


def checksum(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:32]


def sweep(finals: Iterable[Path]) -> None:
    """Remove what killed writers have left of these files, and anywhere in those that are folders."""
    wanted: dict[Path, set[str] | None] = {}
    for final in finals:
        if os.path.isdir(final):
            wanted[final] = None
        elif (own := wanted.setdefault(final.parent, set())) is not None:
            own.add(_name_hash(final))
    for folder, own in wanted.items():
        with suppress(OSError):
            for partial in folder.glob(f".{'?' * 16}-{'?' * 8}.partial"):
                if own is None or partial.name[1:17] in own:
                    partial.unlink(missing_ok=True)


def _name_hash(final: Path) -> str:
    return hashlib.sha256(os.fsencode(final.name)).hexdigest()[:16]


def is_pipe(path: PathLike) -> bool:
    """Whether reading it uses it up."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
