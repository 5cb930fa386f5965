"""Lines of a job record in format 1, which knew a file by its size and time alone."""

import dataclasses
import hashlib
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gpuseg.io.formats.envi import values_beside
from gpuseg.jobs import fingerprints
from gpuseg.jobs.task import Facts, Setup, Target, Task, stem

_ROLES = ("preview.png", "background.png", "foreground.png", "ucm.npy")


def settings(task: Task, setup: Setup) -> str | None:
    """None if the job has options that such a line cannot have had."""
    if any(x is not None for x in (setup.roi, setup.nodata, setup.value_range, setup.dpi)):
        return None
    return fingerprints.digest([type(task).__name__, vars(task), task.inputs, setup.pages], _plain)


def verdict(
    entry: dict[str, Any], target: Target, wanted: str | None, sources: list[Path]
) -> Facts | str:
    """As `Record.consult` gives it."""
    source = target.source
    if wanted is None or entry.get("settings") != wanted:
        return "the settings are not those of an older release's record"
    if sorted(sources) != sorted(
        files_in(source) if os.path.isdir(source) else _with_values(source)
    ):
        return "an older release's record does not cover all of the input's files"
    if entry.get("input") != fingerprints.digest(
        [source.name, target.input.variable, _stamp(source)]
    ):
        return "the input changed"
    if entry.get("files") != fingerprints.digest([_stamp(path) for path in target.files]):
        return "an output was changed or removed"
    return dict(entry.get("facts") or {})


def outputs(entry: dict[str, Any], record: Path) -> dict[str, str]:
    """The files that the line may stand for, with their checksums: those no younger than it."""
    output, written = record.parent / entry["output"], record.stat().st_mtime_ns
    if os.path.isdir(output):
        paths = [x for x in files_in(output) if x.stem.isdecimal() or x.name == "preview.mp4"]
    else:
        paths = [output, *(output.with_name(f"{stem(output)}.{role}") for role in _ROLES)]
    return {
        os.path.relpath(path, record.parent): fingerprints.content(path) or ""
        for path in paths
        if os.path.isfile(path) and path.stat().st_mtime_ns <= written
    }


def files_in(folder: Path) -> list[Path]:
    try:
        return sorted(x for x in folder.iterdir() if x.is_file() and x.name[0] != ".")
    except OSError:
        return []


def _with_values(path: Path) -> list[Path]:
    return [path, *(values_beside(path) if path.suffix.lower() == ".hdr" else [])]


def _stamp(path: Path) -> object:
    try:
        if path.is_dir():
            return {x.name: _stamp(x) for x in files_in(path)}
        return [[x.st_size, x.st_mtime_ns] for x in map(os.stat, _with_values(path))]
    except OSError:
        return None


def _plain(value: Any) -> object:
    if isinstance(value, torch.Tensor) and value.dtype != torch.bfloat16:
        value = value.numpy(force=True)
    if isinstance(value, np.ndarray):
        return [value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
    if isinstance(value, Path):
        return _stamp(value)
    if isinstance(value, torch.nn.Module):
        return value.state_dict()
    return vars(value) if dataclasses.is_dataclass(value) else repr(value)
