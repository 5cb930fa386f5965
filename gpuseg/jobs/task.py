"""What `run` asks of a task."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from gpuseg.jobs.options import Setup
from gpuseg.jobs.reports import Report
from gpuseg.jobs.targets import Input, OutputForm, Target

# A chunk is the targets that a worker is given at once.
Chunks: TypeAlias = Sequence[Sequence[Target]]
# A generator, so that closing it stops the threads or workers behind it.
Reports: TypeAlias = Generator[Report, None, None]


class Task(ABC):
    """A method with its settings. Its attributes are all that decides its results.

    A job's record holds a digest of the class's name and of those attributes, so renaming either
    keeps earlier jobs from resuming.
    """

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
    def form(self, source: Input, setup: Setup) -> OutputForm:
        """What is written for an input, when the outputs go to a folder."""

    def prepared(self, targets: Sequence[Target], setup: Setup) -> "Task":
        """The task that does the work, once anything that all `targets` share has been learned."""
        return self

    @abstractmethod
    def process(self, chunks: Chunks, setup: Setup) -> Reports:
        """Do the targets that are not done. Only those of one chunk may share a batch."""

    def conclude(self, targets: Sequence[Target], folder: Path) -> None:  # noqa: B027 - optional
        """Write what sums up a job into its `folder`. `targets` are those that have their results."""


def with_backbone(options: dict[str, Any]) -> dict[str, Any]:
    """With any backbone loaded, so that a job's record knows its weights, and a bad name fails once."""
    if options.get("backbone") is None:
        return {name: value for name, value in options.items() if name != "backbone"}
    from gpuseg.backbones.backbone import as_backbone

    return options | {"backbone": as_backbone(options["backbone"])}
