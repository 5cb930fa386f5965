"""Lines of a job record in format 1, which knew a file by its size and time alone."""

import dataclasses
import hashlib
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gpuseg.core.results import Result
from gpuseg.io.formats.envi import values_beside
from gpuseg.jobs import fingerprints
from gpuseg.jobs.options import Setup
from gpuseg.jobs.reports import Facts
from gpuseg.jobs.targets import Target, stem
from gpuseg.jobs.task import Task

_ROLES = ("preview.png", "background.png", "foreground.png", "ucm.npy")


def settings(task: Task, setup: Setup) -> str | None:
    """None if the job has options that such a line cannot have had."""
    options = setup.reading._asdict()
    pages = options.pop("pages")
    if any(value is not None for value in options.values()):
        return None
    return fingerprints.digest([type(task).__name__, vars(task), task.inputs, pages], _encode)


def verdict(
    entry: dict[str, Any], target: Target, job_settings: str | None, sources: list[Path]
) -> Facts | str:
    """As `Record.consult` gives it."""
    source = target.source
    if job_settings is None or entry.get("settings") != job_settings:
        return "the settings are not those of an older release's record"
    covered = files_in(source) if os.path.isdir(source) else _with_envi_values(source)
    if sorted(sources) != sorted(covered):
        return "an older release's record does not cover all of the input's files"
    input_digest = fingerprints.digest([source.name, target.input.variable, _stamp(source)])
    if entry.get("input") != input_digest:
        return "the input changed"
    if entry.get("files") != fingerprints.digest([_stamp(path) for path in target.files]):
        return "an output was changed or removed"
    return dict(entry.get("facts") or {})


def outputs(entry: dict[str, Any], record: Path) -> dict[str, str]:
    """The files that the line may stand for, with their checksums: those no younger than it."""
    recorded_ns = record.stat().st_mtime_ns
    return {
        os.path.relpath(path, record.parent): fingerprints.content(path) or ""
        for path in _possible_files(record.parent / entry["output"])
        if os.path.isfile(path) and path.stat().st_mtime_ns <= recorded_ns
    }


def files_in(folder: Path) -> list[Path]:
    """Without the hidden ones."""
    try:
        return sorted(path for path in folder.iterdir() if path.is_file() and path.name[0] != ".")
    except OSError:
        return []


def _possible_files(output: Path) -> list[Path]:
    if os.path.isdir(output):
        files = files_in(output)
        return [path for path in files if path.stem.isdecimal() or path.name == "preview.mp4"]
    return [output, *(output.with_name(f"{stem(output)}.{role}") for role in _ROLES)]


def _with_envi_values(path: Path) -> list[Path]:
    if path.suffix.lower() == ".hdr":
        return [path, *values_beside(path)]
    return [path]


def _stamp(path: Path) -> object:
    try:
        if path.is_dir():
            return {file.name: _stamp(file) for file in files_in(path)}
        statuses = map(os.stat, _with_envi_values(path))
        return [[status.st_size, status.st_mtime_ns] for status in statuses]
    except OSError:
        return None


def _encode(value: Any) -> object:
    if isinstance(value, torch.Tensor) and value.dtype != torch.bfloat16:
        value = value.numpy(force=True)
    if isinstance(value, np.ndarray):
        return [value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
    if isinstance(value, Path):
        return _stamp(value)
    if isinstance(value, torch.nn.Module):
        return value.state_dict()
    if isinstance(value, Result):
        return value._content()
    return vars(value) if dataclasses.is_dataclass(value) else repr(value)
