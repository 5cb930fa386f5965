"""From a job's arguments to its inputs. Every file that a search meets is used or counted."""

import glob
import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Protocol

from gpuseg.io.content import Request
from gpuseg.io.formats import files_of
from gpuseg.jobs import record
from gpuseg.jobs.targets import Input


class Finder(Protocol):
    """The part of a task that a search needs."""

    def find(self, files: Sequence[Path], *, named: bool) -> Iterable[Input]: ...


def split_variable(argument: Path) -> tuple[Path, str | None]:
    """`cube.mat:bands` names one array in a file, and `scans:series2` one series in a folder."""
    name, _, variable = str(argument).rpartition(":")
    if not os.path.exists(argument) and variable.isidentifier() and os.path.exists(name):
        return Path(name), variable
    return argument, None


class Search:
    """`found` has each input with its place in the mirrored tree, in the order of the arguments."""

    def __init__(self, task: Finder, arguments: Sequence[Path], output: Path) -> None:
        self.found: dict[Input, Path] = {}
        self._task = task
        self._output = output
        self._seen: list[Path] = []
        # Files that are named in a row go to the task together, since they may be a clip's frames.
        for are_files, group in itertools.groupby(arguments, os.path.isfile):
            if are_files:
                self._add_files(list(group))
            else:
                for argument in group:
                    self._add_other(argument)

    @property
    def passed_over(self) -> tuple[Path, ...]:
        """The files that the search met, and that are no part of any input."""
        unused = set(self._seen)
        for source in self.found:
            unused.difference_update([source.path, *source.members])
        if unused:  # Listing an input's companion files may need its header, so this comes last.
            for source in self.found:
                unused.difference_update(files_of(source.path, Request(variable=source.variable)))
        return tuple(sorted(unused))

    def _add_files(self, files: list[Path]) -> None:
        """Without results, which a shell's `photos/*` includes after a run into `photos`."""
        results = record.outputs_among(files, [self._output])
        self._seen += files
        others = [path for path in files if path not in results]
        for source in self._task.find(others or files, named=True):
            self.found.setdefault(source, _own_name(source.path))

    def _add_other(self, argument: Path) -> None:
        """A folder, a pattern, or anything else that is no plain file."""
        if os.path.isdir(argument):
            self._add_tree(argument, _walk(argument))
            return
        if not os.path.exists(argument) and glob.has_magic(str(argument)):
            root = _fixed_part(argument)
            if matches := list(_matches(root, argument)):
                self._add_tree(root, matches)
                return
        # A pipe, an array in a file, or a missing file, which fails when it is read.
        path, variable = split_variable(argument)
        self.found.setdefault(Input(path, variable), _own_name(path))

    def _add_tree(self, root: Path, files: Iterable[Path]) -> None:
        for source in self._task.find(self._candidates(root, files), named=False):
            if source.path == root:
                self.found.setdefault(source, _own_name(root))
            else:
                self.found.setdefault(source, source.path.relative_to(root))

    def _candidates(self, root: Path, files: Iterable[Path]) -> list[Path]:
        """Neither hidden files, nor the results of earlier jobs."""
        files = self._outside_output(root, sorted(set(files)))
        self._seen += [path for path in files if path.name != record.NAME]
        visible = [path for path in files if _is_visible_file(path, root)]
        results = record.outputs_among(visible, [self._output, *_folders_above(visible, root)])
        others = [path for path in visible if path not in results]
        if others or root.resolve() == self._output.resolve():
            return others
        # Where a search holds nothing but another job's results, those are what the user means.
        return visible

    def _outside_output(self, root: Path, files: list[Path]) -> list[Path]:
        """Without those in the output folder, if that lies below `root`."""
        output = self._output.resolve()
        if root.resolve() not in output.parents:
            return files
        return [path for path in files if not Path(os.path.realpath(path)).is_relative_to(output)]


def _own_name(path: Path) -> Path:
    """Its last part. `.` and `..` get the name of the folder that they stand for."""
    if path.name in ("", ".."):
        return Path(path.resolve().name or "root")
    return Path(path.name)


def _is_visible_file(path: Path, root: Path) -> bool:
    if not os.path.isfile(path):
        return False
    return not any(part.startswith(".") for part in path.relative_to(root).parts)


def _folders_above(files: Iterable[Path], root: Path) -> set[Path]:
    return {root / parent for path in files for parent in path.relative_to(root).parents}


def _fixed_part(pattern: Path) -> Path:
    return Path(*itertools.takewhile(lambda part: not glob.has_magic(part), pattern.parts))


def _matches(root: Path, pattern: Path) -> Iterator[Path]:
    for match in root.glob(str(pattern.relative_to(root))):
        if os.path.isdir(match):
            yield from _walk(match)
        else:
            yield match


def _walk(folder: Path) -> Iterator[Path]:
    """Its files at every depth, and what cannot be entered: links to folders, and closed ones."""
    try:
        entries = list(folder.iterdir())
    except OSError:
        yield folder
        return
    for path in entries:
        if os.path.isdir(path) and not os.path.islink(path):
            yield from _walk(path)
        else:
            yield path
