"""A job's inputs, and where the results of each go."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple


@dataclass(frozen=True)
class Input:
    """A file or a folder, and the part of it that is meant.

    Attributes:
        variable: The name of an array in a file, or of a series in a folder.
        page: One page of a document, from 0.
        members: The files of a folder that count.
        tag: What sets its output's name apart from those of the other parts.
        note: What to tell the user about the choice of this part.
    """

    path: Path
    variable: str | None = None
    page: int | None = None
    members: tuple[Path, ...] = ()
    tag: str = field(default="", compare=False)
    note: str | None = field(default=None, compare=False)

    def absolute(self) -> "Input":
        members = tuple(member.absolute() for member in self.members)
        return replace(self, path=self.path.absolute(), members=members)


class OutputForm(NamedTuple):
    """The suffix of an input's output, or "" for a folder of its own; and its `Target.roles`."""

    suffix: str
    roles: tuple[str, ...]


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

    @property
    def files(self) -> list[Path]:
        """All that is written."""
        return [self.output, *map(self.beside, self.roles)]

    def beside(self, role: str) -> Path:
        if self.is_folder:
            return self.output / role
        return self.output.with_name(f"{stem(self.output)}.{role}")

    def absolute(self) -> "Target":
        return replace(self, input=self.input.absolute(), output=self.output.absolute())


def stem(path: Path) -> str:
    """The name without its suffix, which may have two parts."""
    for suffix in (".nii.gz", ".seg.nrrd"):
        if path.name.lower().endswith(suffix):
            return path.name[: -len(suffix)]
    return path.stem
