"""From a job's arguments to its inputs. Every file that a search meets is used or counted."""

import glob
import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from gpuseg.io.content import Request
from gpuseg.io.formats import files_of
from gpuseg.jobs import record
from gpuseg.jobs.task import Input, Task


def split_variable(argument: Path) -> tuple[Path, str | None]:
    """`cube.mat:bands` names one array in a file, and `scans:series2` one series in a folder."""
    name, _, variable = str(argument).rpartition(":")
    if not os.path.exists(argument) and variable.isidentifier() and os.path.exists(name):
        return Path(name), variable
    return argument, None


class Search:
    """`found` has each input with its place in the mirrored tree, in the order of the arguments."""

    def __init__(self, task: Task, arguments: Sequence[Path], output: Path) -> None:
        self._task, self._output = task, output
        self.found: dict[Input, Path] = {}
        self._met: list[Path] = []
        for is_file, group in itertools.groupby(arguments, os.path.isfile):
            if is_file:
                self._add_named(list(group))
                continue
            for given in group:
                self._add(given)

    @property
    def passed_over(self) -> tuple[Path, ...]:
        left = set(self._met).difference(*([x.path, *x.members] for x in self.found))
        for source in self.found if left else ():
            left.difference_update(files_of(source.path, Request(variable=source.variable)))
        return tuple(sorted(left))

    def _add_named(self, files: list[Path]) -> None:
        """A shell's `photos/*` brings the results of the last run into `photos` with it."""
        own = record.outputs_among(files, [self._output])
        self._met += files
        for source in self._task.find([x for x in files if x not in own] or files, named=True):
            self.found.setdefault(source, Path(_name(source.path)))

    def _add(self, given: Path) -> None:
        root, files = given, []
        if os.path.isdir(given):
            files = list(_walk(given))
        elif not os.path.exists(given) and glob.has_magic(str(given)):
            root = Path(*itertools.takewhile(lambda part: not glob.has_magic(part), given.parts))
            for match in root.glob(str(given.relative_to(root))):
                files += _walk(match) if os.path.isdir(match) else [match]
        if not files and not os.path.isdir(given):
            path, variable = split_variable(given)
            self.found.setdefault(Input(path, variable), Path(_name(path)))
        for source in self._task.find(self._candidates(root, files), named=False):
            place = source.path.relative_to(root) if source.path != root else Path(_name(root))
            self.found.setdefault(source, place)

    def _candidates(self, root: Path, files: Iterable[Path]) -> list[Path]:
        """Neither hidden files, nor the results of earlier jobs."""
        results, files = self._output.resolve(), sorted(set(files))
        if root.resolve() in results.parents:
            files = [x for x in files if not Path(os.path.realpath(x)).is_relative_to(results)]
        self._met += (path for path in files if path.name != record.NAME)
        files = [
            path
            for path in files
            if os.path.isfile(path) and not any(x[0] == "." for x in path.relative_to(root).parts)
        ]
        folders = {root / x for path in files for x in path.relative_to(root).parents}
        own = record.outputs_among(files, [self._output, *folders])
        others = [path for path in files if path not in own]
        # Where a search holds nothing but another job's results, those are what the user means.
        return others if others or root.resolve() == results else files


def _name(path: Path) -> str:
    return path.name if path.name not in ("", "..") else path.resolve().name or "root"


def _walk(folder: Path) -> Iterator[Path]:
    """Its files at every depth, and what cannot be entered: links to folders, and closed ones."""
    with suppress(OSError):
        entries = list(folder.iterdir())
        for path in entries:
            yield from _walk(path) if os.path.isdir(path) and not os.path.islink(path) else [path]
        return
    yield folder
