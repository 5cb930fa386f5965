"""The record of what is done, which lets a job resume. `docs/jobs.md` gives its format."""

import json
import os
import posixpath
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from gpuseg.io.formats import files_of
from gpuseg.jobs import fingerprints, record_v1
from gpuseg.jobs.task import Facts, Report, Setup, Target, Task
from gpuseg.storage.files import is_pipe, writing

NAME, _VERSION = ".gpuseg-job.jsonl", 2
Entry = dict[str, Any]


class Record:
    """One line for each finished output, added as it appears. The last line for an output counts."""

    def __init__(self, folder: Path, task: Task, setup: Setup) -> None:
        self._folder, self._path, self._setup = folder, folder / NAME, setup
        options = [setup.pages, setup.roi, setup.nodata, setup.value_range, setup.dpi]
        self._settings = fingerprints.digest(
            [type(task).__name__, vars(task), task.inputs, options]
        )
        self._settings_v1 = record_v1.settings(task, setup)
        self._stamps: dict[Path, tuple[str, bool]] = {}
        entries = list(_entries(folder))
        self._last = {entry["output"]: entry for entry in entries}
        # An older line stays while it is the last to name some file, which is then known as ours.
        kept = {(x["output"], *sorted(_files(x))): n for n, x in enumerate(entries)}
        if len(entries) > 4 * len(kept) + 100:
            with writing(self._path) as stream:
                stream.writelines(_line(entries[number]) for number in sorted(kept.values()))

    def consult(self, target: Target) -> Facts | str | None:
        """An earlier run's facts if its result still holds, or else why not. None if there was none."""
        if is_pipe(target.source):
            return None
        # Taken before the work, so that an input that changes meanwhile is done again next time.
        stamp, _ = self._stamps[target.output] = fingerprints.stamp(self._sources(target))
        if (entry := self._last.get(self._name(target))) is None:
            return None
        if entry.get("version") == 1:
            return record_v1.verdict(entry, target, self._settings_v1, self._sources(target))
        if entry.get("version") != _VERSION:
            return "a later release made the record"
        if entry.get("settings") != self._settings_of(target):
            return "the settings or their files changed"
        if entry.get("stamp") != stamp and entry.get("input") != self._content(target):
            return "the input changed"
        files = _files(entry).items()
        if not files or any(fingerprints.content(self._folder / x) != y for x, y in files):
            return "an output was changed or removed"
        return dict(entry.get("facts") or {})

    def add(self, target: Target, report: Report) -> None:
        if target.output not in self._stamps:
            return
        (stamp, is_settled), content = self._stamps[target.output], self._content(target)
        is_same = stamp == fingerprints.stamp(self._sources(target))[0]
        name = self._name(target)
        entry = {
            "version": _VERSION,
            "output": name,
            "settings": self._settings_of(target),
            "input": content if is_same else None,
            "stamp": stamp if is_same and is_settled else None,
            "files": {posixpath.normpath(f"{name}/{x}"): y for x, y in report._written.items()},
            "facts": report.facts,
        }
        with self._path.open("ab") as stream:
            stream.write(_line(entry))

    def _name(self, target: Target) -> str:
        return target.output.relative_to(self._folder).as_posix()

    def _settings_of(self, target: Target) -> str:
        # A table holds the input's name.
        part = [target.source.name, target.input.variable, target.input.page]
        return fingerprints.digest([self._settings, target.roles, part])

    def _sources(self, target: Target) -> list[Path]:
        if target.input.members:
            return list(target.input.members)
        found = files_of(target.source, self._setup.request(target.input))
        return found or record_v1.files_in(target.source)

    def _content(self, target: Target) -> str:
        return fingerprints.digest([fingerprints.content(x) for x in self._sources(target)])


def outputs_among(files: Iterable[Path], folders: Iterable[Path]) -> set[Path]:
    """Those that a job wrote, by the records in `folders`, and that nobody has changed since."""
    written: dict[str, set[str]] = {}
    for folder in set(folders):
        for entry in _entries(folder):
            is_old = entry.get("version") == 1
            named = record_v1.outputs(entry, folder / NAME) if is_old else _files(entry)
            for name, checksum in named.items():
                written.setdefault(os.path.realpath(folder / name), set()).add(checksum)
    known = ((path, written.get(os.path.realpath(path))) for path in files if written)
    return {path for path, sums in known if sums and fingerprints.content(path) in sums}


def _entries(folder: Path) -> Iterator[Entry]:
    readable = os.path.isfile(folder / NAME) and os.access(folder / NAME, os.R_OK)
    for line in (folder / NAME).read_bytes().splitlines() if readable else []:
        try:
            entry = json.loads(line)
        except ValueError:
            continue  # A kill tore this line, so its output is made again.
        if isinstance(entry, dict) and isinstance(entry.get("output"), str):
            yield entry


def _files(entry: Entry) -> dict[str, str]:
    return entry["files"] if isinstance(entry.get("files"), dict) else {}


def _line(entry: Entry) -> bytes:
    """The break comes first, so that a torn line does not spoil the next."""
    return b"\n" + json.dumps(entry).encode()
