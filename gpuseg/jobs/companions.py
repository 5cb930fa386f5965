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
        matches = nearest(candidates, target.source)
        if len(matches) == 1:
            yield from PictureTask.process(task_for(matches[0]), [[target]], setup)
        else:
            cause = f"{companions} has {len(matches)} files of its stem, and needs one"
            yield failure(target, InputError(cause))


def nearest(candidates: list[Path], partner: Path) -> list[Path]:
    """Any in a folder named as the partner's is are preferred."""
    others = [path for path in candidates if path != partner.absolute()]
    return [path for path in others if path.parent.name == partner.parent.name] or others
