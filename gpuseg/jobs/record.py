"""The record of what is done, which lets a job resume. `docs/jobs.md` gives its format."""

import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gpuseg.core.files import writing
from gpuseg.io.formats.envi import envi_values
from gpuseg.jobs.task import Facts, Target

NAME, _VERSION = ".gpuseg-job.jsonl", 1


class Record:
    """One line for each finished output, added as it appears. The last line for an output counts."""

    def __init__(self, folder: Path, settings: object) -> None:
        self._folder, self._path, self._settings = folder, folder / NAME, _digest(settings)
        self._entries: dict[str, dict[str, Any]] = {}
        self._started: dict[Path, str] = {}
        lines = self._path.read_bytes().splitlines() if self._path.is_file() else []
        for line in lines:
            try:
                entry = json.loads(line)
                self._entries[entry["output"]] = entry
            except (ValueError, KeyError, TypeError):
                continue  # A kill tore this line, so its output is made again.
        if len(lines) > 4 * len(self._entries) + 100:
            with writing(self._path) as stream:
                stream.writelines(map(_line, self._entries.values()))

    def facts(self, target: Target) -> Facts | None:
        """Those of an earlier run, if its input and settings were the same and its files are untouched."""
        # Taken before the work, so that an input that changes meanwhile is done again next time.
        self._started[target.output] = _digest(
            [target.source.name, target.variable, _stamp(target.source)]
        )
        entry = self._entries.get(self._name(target), {})
        return entry.get("facts") if entry.items() >= self._identity(target).items() else None

    def add(self, target: Target, facts: Facts) -> None:
        with self._path.open("ab") as stream:
            stream.write(_line({**self._identity(target), "facts": facts}))

    def _name(self, target: Target) -> str:
        return target.output.relative_to(self._folder).as_posix()

    def _identity(self, target: Target) -> dict[str, Any]:
        return {
            "version": _VERSION,
            "output": self._name(target),
            "settings": self._settings,
            "input": self._started[target.output],
            "files": _digest([_stamp(path) for path in target.files]),
        }


def _line(entry: dict[str, Any]) -> bytes:
    """The break comes first, so that a torn line does not spoil the next."""
    return b"\n" + json.dumps(entry).encode()


def _stamp(path: Path) -> object:
    """The size and time of a file, or of each file in a folder."""
    try:
        if path.is_dir():
            return {x.name: _stamp(x) for x in path.iterdir() if x.is_file() and x.name[0] != "."}
        # An ENVI header and its values are two files.
        others = envi_values(path) if path.suffix.lower() == ".hdr" else []
        found = map(os.stat, [path, *others])
        return [[status.st_size, status.st_mtime_ns] for status in found]
    except OSError:
        return None


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=_plain).encode()).hexdigest()[
        :32
    ]


def _plain(value: Any) -> object:
    """What JSON lacks: arrays by their content, files by their stamp, and objects by their fields."""
    if isinstance(value, torch.Tensor | np.ndarray):
        array = value.numpy(force=True) if isinstance(value, torch.Tensor) else value
        return [array.shape, hashlib.sha256(array.tobytes()).hexdigest()]
    if isinstance(value, Path):
        return _stamp(value)
    if isinstance(value, torch.nn.Module):
        return value.state_dict()
    return vars(value) if dataclasses.is_dataclass(value) else repr(value)
