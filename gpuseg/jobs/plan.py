"""Decide where each input's results go, so that none overwrites another or an input."""

import itertools
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from gpuseg.core.errors import CallError
from gpuseg.jobs.task import Input, Setup, Target, Task, stem

# An output that ends so is meant as one file, whether or not the task can write it.
_FILES = (
    ".png", ".tif", ".tiff", ".npy", ".nii", ".nii.gz", ".jpg", ".jpeg", ".webp", ".bmp", ".gif",
    ".mat", ".npz", ".mp4", ".mov", ".mkv", ".avi", ".webm",
)  # fmt: skip


def is_one_file(output: Path) -> bool:
    return not os.path.isdir(output) and output.name.lower().endswith(_FILES)


def plan(
    task: Task, found: dict[Input, Path], arguments: Sequence[Path], output: Path, setup: Setup
) -> list[Target]:
    """A target for each input that a search has `found`."""
    if not is_one_file(output):
        found = {part: place for x, place in found.items() for part in task.parts(x, setup)}
    forms = [task.form(source, setup) for source in found]
    if setup.dpi is not None and all(setup.request(source).dpi is None for source in found):
        raise CallError("dpi goes with PDF files, and there is none among the inputs")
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
        targets = [Target(next(iter(found)), output, roles)]
    elif os.path.isfile(output):
        raise CallError(f"{output} is a file; name a folder, or a file ending in {endings}")
    else:
        targets = list(_named(found, forms, output))
        first = targets[0]
        is_named = first.source in arguments or first.input.members
        if first.is_folder and len(found) == 1 and is_named:
            targets = [replace(targets[0], output=output)]
    files = [path for target in targets for path in target.files]
    for path in task.outputs:
        if path.resolve() in map(Path.resolve, files):
            raise CallError(f"two outputs would go to {path}")
    read = [x for source in found for x in (source.path, *source.members)]
    _protect([*files, *task.outputs], [*task.inputs, *filter(None, [setup.roi]), *read])
    return targets


def _protect(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    """Refuse the call if an output is one of the inputs, under any name."""
    taken = {_identity(path) for path in inputs if os.path.exists(path)}
    for path in outputs:
        if os.path.exists(path) and _identity(path) in taken:
            raise CallError(f"{path} is an input and would be overwritten; choose another output")


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _named(
    found: dict[Input, Path],
    forms: list[tuple[str, tuple[str, ...]]],
    output: Path,
) -> Iterator[Target]:
    """By the input's stem. Inputs that share one keep their suffix, and then get a number."""

    def key(path: Path) -> str:
        return str(path).casefold()  # Many file systems ignore case.

    def short(source: Input, place: Path) -> str:
        return (
            place.name if os.path.isdir(source.path) and source.members else stem(place)
        ) + source.tag

    stems = Counter(key(place.parent / short(source, place)) for source, place in found.items())
    taken: set[str] = set()
    for (source, place), (suffix, roles) in zip(found.items(), forms, strict=True):
        name = short(source, place)
        name = name if stems[key(place.parent / name)] == 1 else place.name + source.tag
        for number in itertools.count(1):
            path = output / place.with_name(name + f"-{number}" * (number > 1) + suffix)
            target = Target(source, path, roles, is_folder=not suffix)
            if taken.isdisjoint(files := set(map(key, target.files))):
                break
        taken |= files
        yield target
