"""What a job is made of: a task, its targets, and a report on each."""

import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

import torch

from gpuseg.core.errors import describe
from gpuseg.image.raster import Range
from gpuseg.io.content import Pages, Request

Facts: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Input:
    """A file or a folder, and the part of it that is meant.

    `variable` names an array or a series, and `members` are the files of a folder that count.
    """

    path: Path
    variable: str | None = None
    page: int | None = None
    members: tuple[Path, ...] = ()
    # What sets its output's name apart from those of the other parts, and what to tell the user.
    tag: str = field(default="", compare=False)
    note: str | None = field(default=None, compare=False)

    def absolute(self) -> "Input":
        return replace(
            self, path=self.path.absolute(), members=tuple(x.absolute() for x in self.members)
        )


@dataclass(frozen=True)
class Target:
    """An input, and where its results go.

    `roles` are the ends of the names of further files, such as `preview.png`.
    """

    input: Input
    output: Path
    roles: tuple[str, ...] = ()
    is_folder: bool = False
    done: bool = False

    @property
    def source(self) -> Path:
        return self.input.path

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
    # The checksum of each file as it was written, by its path relative to `output`.
    _written: dict[str, str] = field(default_factory=dict, repr=False, compare=False)


@dataclass(frozen=True, kw_only=True)
class Setup:
    """The options of `run` that reach a task."""

    preview: bool
    regions: bool
    pages: Pages
    max_values: int
    roi: Path | None
    nodata: float | None
    value_range: Range | tuple[Range, ...] | None
    dpi: float | None
    device: str | None
    on_frame: Callable[[int, int | None], None] | None

    def request(self, source: Input) -> Request:
        return Request(
            variable=source.variable,
            pages=self.pages if source.page is None else source.page,
            dpi=self.dpi if source.path.suffix.lower() == ".pdf" else None,
            max_values=self.max_values,
        )

    @property
    def place(self) -> torch.device:
        return torch.device(self.device or ("cuda" if torch.cuda.is_available() else "cpu"))


class Task(ABC):
    """A method with its settings. Its attributes are all that decides its results."""

    # The suffixes of the single files that it can write.
    writes: tuple[str, ...]

    @property
    def inputs(self) -> list[Path]:
        """Files that it reads besides its targets, which no output may replace."""
        return []

    @property
    def outputs(self) -> list[Path]:
        """Files that it writes besides those of its targets."""
        return []

    @abstractmethod
    def find(self, files: Sequence[Path], *, named: bool) -> Iterable[Input]:
        """The inputs among the files of a search, or among those that the user has `named`."""

    def parts(self, source: Input, setup: Setup) -> Iterable[Input]:
        """Those that get an output each, when the outputs go to a folder."""
        return [source]

    @abstractmethod
    def form(self, source: Input, setup: Setup) -> tuple[str, tuple[str, ...]]:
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


def success(target: Target, notes: Iterable[str], facts: Facts, written: dict[Path, str]) -> Report:
    return Report(
        input=target.source,
        output=target.output,
        status="done",
        notes=tuple(dict.fromkeys(filter(None, [target.input.note, *notes]))),
        facts=facts,
        _written={
            Path(os.path.relpath(x, target.output)).as_posix(): y for x, y in written.items()
        },
    )


def failure(target: Target, error: Exception) -> Report:
    return Report(input=target.source, output=target.output, status="failed", error=describe(error))


def with_backbone(options: dict[str, Any]) -> dict[str, Any]:
    """With any backbone loaded, so that a job's record knows its weights, and a bad name fails once."""
    if options.get("backbone") is None:
        return {name: value for name, value in options.items() if name != "backbone"}
    from gpuseg.backbones.backbone import as_backbone

    return options | {"backbone": as_backbone(options["backbone"])}
