"""Decide where each input's results go, so that none overwrites another or an input."""

import glob
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from gpuseg.core.errors import CallError
from gpuseg.jobs.task import Setup, Target, Task, stem

# An output that ends so is meant as one file, whether or not the task can write it.
_FILES = (
    ".png", ".tif", ".tiff", ".npy", ".nii", ".nii.gz", ".jpg", ".jpeg", ".webp", ".bmp", ".gif",
    ".mat", ".npz", ".mp4", ".mov", ".mkv", ".avi", ".webm",
)  # fmt: skip


def split_variable(argument: Path) -> tuple[Path, str | None]:
    """`cube.mat:bands` names one array in a file."""
    name, _, variable = str(argument).rpartition(":")
    if not argument.exists() and variable.isidentifier() and Path(name).is_file():
        return Path(name), variable
    return argument, None


def is_one_file(output: Path) -> bool:
    return not output.is_dir() and output.name.lower().endswith(_FILES)


def plan(task: Task, inputs: Sequence[Path], output: Path, setup: Setup) -> list[Target]:
    """A target for each input."""
    found = {(path, name): place for path, name, place in _expand(task, inputs, output)}
    if not found:
        raise CallError(f"found nothing to read in {', '.join(map(str, inputs))}")
    forms = [task.form(path, setup) for path, _ in found]
    endings = ", ".join(task.writes)
    if is_one_file(output):
        if not output.name.lower().endswith(task.writes):
            raise CallError(
                f"the output cannot be {output.suffix}; name a folder, or use {endings}"
            )
        if len(found) > 1:
            raise CallError(
                f"{output} is one file, but there are {len(found)} inputs; name a folder"
            )
        # A role with no name of its own is the labels again, in another format.
        roles = tuple(role for role in forms[0][1] if "." in role)
        targets = [Target(*next(iter(found)), output, roles)]
    elif output.is_file():
        raise CallError(f"{output} is a file; name a folder, or a file ending in {endings}")
    else:
        targets = list(_named(found, forms, output))
        if targets[0].is_folder and len(found) == 1 and targets[0].source in inputs:
            targets = [replace(targets[0], output=output)]
    files = [path for target in targets for path in target.files]
    for path in task.outputs:
        if path.resolve() in map(Path.resolve, files):
            raise CallError(f"two outputs would go to {path}")
    _protect([*files, *task.outputs], [*task.inputs, *(target.source for target in targets)])
    return targets


def _protect(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    """Refuse the call if an output is one of the inputs, under any name."""
    taken = {_identity(path) for path in inputs if path.exists()}
    for path in outputs:
        if path.exists() and _identity(path) in taken:
            raise CallError(f"{path} is an input and would be overwritten; choose another output")


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _expand(
    task: Task, inputs: Sequence[Path], output: Path
) -> Iterator[tuple[Path, str | None, Path]]:
    """Each input, its variable, and its place in the mirrored tree."""
    results = output.resolve()

    def search(root: Path, paths: Iterator[Path]) -> list[Path]:
        """Neither hidden files, nor the results of an earlier run."""
        results_inside = root.resolve() in results.parents
        return sorted(
            path
            for path in paths
            if path.is_file()
            and not any(part.startswith(".") for part in path.relative_to(root).parts)
            and not (results_inside and path.resolve().is_relative_to(results))
        )

    for given in inputs:
        root, files = given, []
        if given.is_dir():
            files = search(given, given.rglob("*"))
        elif not given.exists() and glob.has_magic(str(given)):
            root = Path(*itertools.takewhile(lambda part: not glob.has_magic(part), given.parts))
            matches = list(root.glob(str(given.relative_to(root))))
            inside = (path for match in matches if match.is_dir() for path in match.rglob("*"))
            files = search(root, itertools.chain(matches, inside))
        for path in task.find(files):
            yield path, None, path.relative_to(root) if path != root else Path(root.resolve().name)
        if not files and not given.is_dir():
            source, variable = split_variable(given)
            yield source, variable, Path(source.name)


def _named(
    found: dict[tuple[Path, str | None], Path],
    forms: list[tuple[str, tuple[str, ...]]],
    output: Path,
) -> Iterator[Target]:
    """By the input's stem. Inputs that share one keep their suffix, and then get a number."""

    def key(path: Path) -> str:
        return str(path).casefold()  # Many file systems ignore case.

    stems = Counter(key(place.parent / stem(place)) for place in found.values())
    taken: set[str] = set()
    for (source, place), (suffix, roles) in zip(found.items(), forms, strict=True):
        name = stem(place) if stems[key(place.parent / stem(place))] == 1 else place.name
        for number in itertools.count(1):
            path = output / place.with_name(name + f"-{number}" * (number > 1) + suffix)
            target = Target(*source, path, roles, is_folder=not suffix)
            if taken.isdisjoint(files := set(map(key, target.files))):
                break
        taken |= files
        yield target
