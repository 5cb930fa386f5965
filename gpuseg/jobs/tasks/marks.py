"""The scribble file of a task that learns from one picture."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from gpuseg.core.errors import warn
from gpuseg.image.raster import Raster
from gpuseg.io.scribbles import read_scribbles
from gpuseg.jobs.options import Setup
from gpuseg.jobs.reports import Facts
from gpuseg.jobs.search import split_variable
from gpuseg.scribbles.numbering import Scribbles


@dataclass(frozen=True)
class MarksFile:
    """Its path is absolute, since a worker has a working folder of its own."""

    path: Path
    variable: str | None
    unmarked: int | None

    @classmethod
    def named(cls, argument: Path, unmarked: int | None) -> "MarksFile":
        path, variable = split_variable(argument)
        return cls(path.absolute(), variable, unmarked)

    def read(self, batch: Raster, setup: Setup) -> Scribbles:
        """Lined up with the batch's pictures."""
        scribbles = read_scribbles(
            self.path,
            image=replace(batch, values=batch.values.cpu()),
            variable=self.variable,
            max_values=setup.max_values,
            unmarked=self.unmarked,
        )
        self.warn_of(scribbles.notes)
        return scribbles

    def warn_of(self, notes: Iterable[str]) -> None:
        for note in notes:
            warn(f"{self.path.name}: {note}")


def colors_of(names: dict[int, str], scribbles: Scribbles) -> Facts:
    """Which colour became which class."""
    codes = {name: "#" + bytes(scribbles.colors[value]).hex() for value, name in names.items()}
    return {"colors": codes} if codes else {}
