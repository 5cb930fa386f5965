"""Tasks that read a second file for each picture, such as its mask, and find it by its stem."""

import itertools
from collections.abc import Callable
from pathlib import Path

from gpuseg.core.errors import InputError
from gpuseg.jobs.options import Setup
from gpuseg.jobs.pictures import PictureTask
from gpuseg.jobs.reports import failure
from gpuseg.jobs.targets import stem
from gpuseg.jobs.task import Chunks, Reports


def companion_files(companions: Path) -> list[Path]:
    """Those in a folder and its subfolders, or the one that is named."""
    return sorted(path for path in companions.rglob("*") if path.is_file()) or [companions]


def process_in_pairs(
    task_for: Callable[[Path], PictureTask], companions: Path, chunks: Chunks, setup: Setup
) -> Reports:
    """One picture at a time, each by the task for its own companion file."""
    files = companion_files(companions)
    by_stem: dict[str, list[Path]] = {}
    for path in files:
        by_stem.setdefault(stem(path), []).append(path)
    for target in itertools.chain.from_iterable(chunks):
        if target.done:
            continue
        candidates = by_stem.get(stem(target.source), []) if companions.is_dir() else files
        matches = best_matches(candidates, companions, target.source)
        if len(matches) == 1:
            yield from PictureTask.process(task_for(matches[0]), [[target]], setup)
        else:
            cause = f"{companions} has {len(matches)} files of its stem, and needs one"
            yield failure(target, InputError(cause))


def best_matches(candidates: list[Path], folder: Path, picture: Path) -> list[Path]:
    """Of files with the picture's stem: the one whose subfolder mirrors most of the picture's path.

    Failing that, any in a folder that is named as the picture's is; or else all.
    """
    others = [path for path in candidates if path != picture.absolute()]
    above = picture.absolute().parent.parts

    def is_mirrored(path: Path) -> bool:
        inner = path.relative_to(folder).parent.parts
        return above[len(above) - len(inner) :] == inner

    mirrored = list(filter(is_mirrored, others))
    depth = max((len(path.parts) for path in mirrored), default=0)
    deepest = [path for path in mirrored if len(path.parts) == depth]
    return deepest or [path for path in others if path.parent.name == picture.parent.name] or others
