"""What a job is made of: a task, its targets, and a report on each."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeAlias

import torch

from gpuseg.core.errors import describe
from gpuseg.io.content import Pages

Facts: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Target:
    """An input, the array in it that was asked for, and where its results go.

    `roles` are the ends of the names of further files, such as `preview.png`.
    """

    source: Path
    variable: str | None
    output: Path
    roles: tuple[str, ...] = ()
    is_folder: bool = False
    done: bool = False

    def beside(self, role: str) -> Path:
        if self.is_folder:
            return self.output / role
        return self.output.with_name(f"{stem(self.output)}.{role}")

    @property
    def files(self) -> list[Path]:
        """All that is written."""
        return [self.output, *map(self.beside, self.roles)]


@dataclass(frozen=True, kw_only=True)
class Report:
    """What became of one input.

    Attributes:
        input: The file, or the folder of frames.
        output: Its labels.
        status: `"skipped"` means that an earlier run did it with the same settings.
        error: Why it failed.
        notes: Warnings, and conventions that were applied in reading it.
        facts: What `--json` prints, such as the number of regions.
    """

    input: Path
    output: Path
    status: Literal["done", "skipped", "failed"]
    error: str | None = None
    notes: tuple[str, ...] = ()
    facts: Facts = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Setup:
    """The options of `run` that reach a task."""

    preview: bool
    regions: bool
    pages: Pages
    max_values: int
    device: str | None
    on_frame: Callable[[int, int | None], None] | None

    @property
    def place(self) -> torch.device:
        return torch.device(self.device or ("cuda" if torch.cuda.is_available() else "cpu"))


class Task(ABC):
    """A method with its settings. Its attributes are all that decides its results."""

    # The suffixes of what a folder is searched for; and of the single files that it can write.
    reads: tuple[str, ...]
    writes: tuple[str, ...]

    @property
    def inputs(self) -> list[Path]:
        """Files that it reads besides its targets, which no output may replace."""
        return []

    @property
    def outputs(self) -> list[Path]:
        """Files that it writes besides those of its targets."""
        return []

    def find(self, files: Iterable[Path]) -> Iterable[Path]:
        """The inputs among a folder's files."""
        return (path for path in files if path.name.lower().endswith(self.reads))

    @abstractmethod
    def form(self, source: Path, setup: Setup) -> tuple[str, tuple[str, ...]]:
        """The suffix of an input's output in a folder, or "" for a folder of its own; and its roles."""

    @abstractmethod
    def process(self, chunks: Sequence[Sequence[Target]], setup: Setup) -> Iterator[Report]:
        """Do the targets that are not done. Only those of one chunk may share a batch."""


def stem(path: Path) -> str:
    """The name without its suffix, which for `.nii.gz` has two parts."""
    return path.name[:-7] if path.name.lower().endswith(".nii.gz") else path.stem


@contextmanager
def noting() -> Iterator[list[str]]:
    """A list that, after the block, holds each warning that was meant for the user."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield notes
    notes += dict.fromkeys(str(x.message) for x in caught if issubclass(x.category, UserWarning))


def failure(target: Target, error: Exception) -> Report:
    return Report(input=target.source, output=target.output, status="failed", error=describe(error))
