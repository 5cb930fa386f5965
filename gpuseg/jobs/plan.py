"""Decide where each input's results go, so that none overwrites another or an input."""

import os
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from gpuseg.core.errors import CallError
from gpuseg.jobs.options import Setup
from gpuseg.jobs.targets import Input, OutputForm, Target, stem
from gpuseg.jobs.task import Task

# An output with one of these suffixes is meant as one file, whether or not the task can write it.
_FILE_SUFFIXES = (
    ".png", ".tif", ".tiff", ".npy", ".nii", ".nii.gz", ".nrrd", ".jpg", ".jpeg", ".webp", ".bmp",
    ".gif", ".mat", ".npz", ".mp4", ".mov", ".mkv", ".avi", ".webm",
)  # fmt: skip


class _Entry(NamedTuple):
    """An input, its path in the mirrored tree, and what is written for it."""

    source: Input
    relative_path: Path
    form: OutputForm


def is_one_file(output: Path) -> bool:
    return not os.path.isdir(output) and output.name.lower().endswith(_FILE_SUFFIXES)


def plan(
    task: Task, found: dict[Input, Path], arguments: Sequence[Path], output: Path, setup: Setup
) -> list[Target]:
    """A target for each input that a search has `found`."""
    to_one_file = is_one_file(output)
    if not to_one_file:
        found = _split_into_parts(task, found, setup)
    entries = [_Entry(source, path, task.form(source, setup)) for source, path in found.items()]
    _check_dpi_applies(found, setup)
    if to_one_file:
        targets = [_file_target(task, entries, output)]
    else:
        targets = _folder_targets(task, entries, arguments, output)
    files = [path for target in targets for path in target.files]
    _check_no_collision(task.outputs, files)
    _check_no_input_is_overwritten([*files, *task.outputs], _files_read(task, found, setup))
    return targets


def _split_into_parts(task: Task, found: dict[Input, Path], setup: Setup) -> dict[Input, Path]:
    return {part: path for source, path in found.items() for part in task.parts(source, setup)}


def _check_dpi_applies(sources: Collection[Input], setup: Setup) -> None:
    if setup.reading.dpi is None:
        return
    if all(setup.request(source).dpi is None for source in sources):
        raise CallError("dpi goes with PDF files, and there is none among the inputs")


def _file_target(task: Task, entries: Sequence[_Entry], output: Path) -> Target:
    if not output.name.lower().endswith(task.writes):
        suffixes = ", ".join(task.writes)
        raise CallError(f"the output cannot be {output.suffix}; name a folder, or use {suffixes}")
    if len(entries) > 1:
        raise CallError(f"{output} is one file, but there are {len(entries)} inputs; name a folder")
    (entry,) = entries
    # A role that is a bare suffix is the labels in a second format. Here the user has chosen one.
    roles = tuple(role for role in entry.form.roles if "." in role)
    return Target(entry.source, output, roles)


def _folder_targets(
    task: Task, entries: Sequence[_Entry], arguments: Sequence[Path], output: Path
) -> list[Target]:
    if os.path.isfile(output):
        suffixes = ", ".join(task.writes)
        raise CallError(f"{output} is a file; name a folder, or a file ending in {suffixes}")
    targets = list(_distinct_targets(entries, output))
    if len(targets) > 1:
        return targets
    (target,) = targets
    is_named = target.source in arguments or target.input.members
    if target.is_folder and is_named:
        # The frames of a single clip need no folder within the output.
        return [replace(target, output=output)]
    return targets


def _distinct_targets(entries: Sequence[_Entry], output: Path) -> Iterator[Target]:
    """Named by the input's stem. Inputs that share one keep their suffix, and then get a number."""
    stem_counts = Counter(map(_stem_key, entries))
    taken: set[str] = set()
    for entry in entries:
        if stem_counts[_stem_key(entry)] == 1:
            name = _short_name(entry)
        else:
            name = entry.relative_path.name + entry.source.tag
        target = _target_named(name, entry, output)
        number = 1
        while not taken.isdisjoint(map(_caseless, target.files)):
            number += 1
            target = _target_named(f"{name}-{number}", entry, output)
        taken.update(map(_caseless, target.files))
        yield target


def _target_named(name: str, entry: _Entry, output: Path) -> Target:
    path = output / entry.relative_path.with_name(name + entry.form.suffix)
    return Target(entry.source, path, entry.form.roles, is_folder=not entry.form.suffix)


def _short_name(entry: _Entry) -> str:
    """Without the suffix. What follows a dot in a folder's name is no suffix."""
    source = entry.source
    if os.path.isdir(source.path) and source.members:
        return entry.relative_path.name + source.tag
    return stem(entry.relative_path) + source.tag


def _stem_key(entry: _Entry) -> str:
    return _caseless(entry.relative_path.parent / _short_name(entry))


def _caseless(path: Path) -> str:
    """Many file systems ignore case."""
    return str(path).casefold()


def _check_no_collision(task_outputs: Sequence[Path], target_files: Sequence[Path]) -> None:
    for path in task_outputs:
        if path.resolve() in map(Path.resolve, target_files):
            raise CallError(f"two outputs would go to {path}")


def _files_read(task: Task, sources: Collection[Input], setup: Setup) -> list[Path]:
    paths = list(task.inputs)
    if setup.reading.roi is not None:
        paths.append(setup.reading.roi)
    for source in sources:
        paths += [source.path, *source.members]
    return paths


def _check_no_input_is_overwritten(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    """Files are compared by inode, since a link gives one file several names."""
    protected = {_inode(path) for path in inputs if os.path.exists(path)}
    for path in outputs:
        if os.path.exists(path) and _inode(path) in protected:
            raise CallError(f"{path} is an input and would be overwritten; choose another output")


def _inode(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino
