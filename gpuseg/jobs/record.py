"""The record of what is done, which lets a job resume. `docs/jobs.md` gives its format."""

import json
import os
import posixpath
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from gpuseg.io.formats import files_of
from gpuseg.jobs import fingerprints, record_v1
from gpuseg.jobs.options import Setup
from gpuseg.jobs.reports import Facts, Report
from gpuseg.jobs.targets import Target
from gpuseg.jobs.task import Task
from gpuseg.storage.files import is_pipe, writing

NAME = ".gpuseg-job.jsonl"
_VERSION = 2
# The file is rewritten once it has this many lines for each that is needed, and some to spare.
_COMPACTION_RATIO = 4
_COMPACTION_SLACK = 100

Entry = dict[str, Any]


class Record:
    """One line for each finished output, added as it appears. The last line for an output counts."""

    def __init__(self, folder: Path, task: Task, setup: Setup) -> None:
        self._folder = folder
        self._path = folder / NAME
        self._setup = setup
        settings = [type(task).__name__, vars(task), task.inputs, setup.reading]
        self._settings = fingerprints.digest(settings)
        self._settings_v1 = record_v1.settings(task, setup)
        self._stamps: dict[Path, fingerprints.Stamp] = {}
        entries = list(_entries(folder))
        self._latest = {entry["output"]: entry for entry in entries}
        _compact(self._path, entries)

    def consult(self, target: Target) -> Facts | str | None:
        """An earlier run's facts if its result still holds, or else why not. None if there was none."""
        if is_pipe(target.source):
            return None
        # Taken before the work, so that an input that changes meanwhile is done again next time.
        self._stamps[target.output] = fingerprints.stamp(self._sources(target))
        entry = self._latest.get(self._name(target))
        if entry is None:
            return None
        if entry.get("version") == 1:
            return record_v1.verdict(entry, target, self._settings_v1, self._sources(target))
        if reason := self._why_stale(entry, target):
            return reason
        return dict(entry.get("facts") or {})

    def add(self, target: Target, report: Report) -> None:
        """Record a result. The target must have been consulted before the work."""
        stamp = self._stamps.get(target.output)
        if stamp is None:  # A pipe cannot be read again.
            return
        content = self._content(target)
        is_unchanged = stamp.digest == fingerprints.stamp(self._sources(target)).digest
        name = self._name(target)
        files = {
            posixpath.normpath(f"{name}/{relative}"): checksum
            for relative, checksum in report._written.items()
        }
        entry = {
            "version": _VERSION,
            "output": name,
            "settings": self._settings_of(target),
            "input": content if is_unchanged else None,
            "stamp": stamp.digest if is_unchanged and stamp.is_settled else None,
            "files": files,
            "facts": report.facts,
        }
        with self._path.open("ab") as stream:
            stream.write(_line(entry))

    def _why_stale(self, entry: Entry, target: Target) -> str | None:
        if entry.get("version") != _VERSION:
            return "a later release made the record"
        if entry.get("settings") != self._settings_of(target):
            return "the settings or their files changed"
        # An equal stamp spares reading the input.
        has_same_stamp = entry.get("stamp") == self._stamps[target.output].digest
        if not has_same_stamp and entry.get("input") != self._content(target):
            return "the input changed"
        if not self._outputs_are_intact(entry):
            return "an output was changed or removed"
        return None

    def _outputs_are_intact(self, entry: Entry) -> bool:
        checksums = _checksums(entry)
        return bool(checksums) and all(
            fingerprints.content(self._folder / name) == checksum
            for name, checksum in checksums.items()
        )

    def _name(self, target: Target) -> str:
        return target.output.relative_to(self._folder).as_posix()

    def _settings_of(self, target: Target) -> str:
        # The input's name counts, since the table of regions holds it.
        part = [target.source.name, target.input.variable, target.input.page]
        return fingerprints.digest([self._settings, target.roles, part])

    def _sources(self, target: Target) -> list[Path]:
        if target.input.members:
            return list(target.input.members)
        files = files_of(target.source, self._setup.request(target.input))
        return files or record_v1.files_in(target.source)

    def _content(self, target: Target) -> str:
        return fingerprints.digest([fingerprints.content(path) for path in self._sources(target)])


def outputs_among(files: Iterable[Path], folders: Iterable[Path]) -> set[Path]:
    """Those that a job wrote, by the records in `folders`, and that nobody has changed since."""
    recorded = _recorded_checksums(folders)
    if not recorded:
        return set()
    outputs = set()
    for path in files:
        checksums = recorded.get(os.path.realpath(path))
        if checksums and fingerprints.content(path) in checksums:
            outputs.add(path)
    return outputs


def _recorded_checksums(folders: Iterable[Path]) -> dict[str, set[str]]:
    """For the real path of each file that a job wrote, every checksum that it was written with."""
    recorded: dict[str, set[str]] = {}
    for folder in set(folders):
        for entry in _entries(folder):
            if entry.get("version") == 1:
                checksums = record_v1.outputs(entry, folder / NAME)
            else:
                checksums = _checksums(entry)
            for name, checksum in checksums.items():
                recorded.setdefault(os.path.realpath(folder / name), set()).add(checksum)
    return recorded


def _compact(path: Path, entries: list[Entry]) -> None:
    """Drop the superseded lines, if there are many.

    An older line stays while it is the last to name some file, which is then known as a result.
    """
    last_lines = {
        (entry["output"], *sorted(_checksums(entry))): number
        for number, entry in enumerate(entries)
    }
    if len(entries) > _COMPACTION_RATIO * len(last_lines) + _COMPACTION_SLACK:
        with writing(path) as stream:
            stream.writelines(_line(entries[number]) for number in sorted(last_lines.values()))


def _entries(folder: Path) -> Iterator[Entry]:
    path = folder / NAME
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return
    for line in path.read_bytes().splitlines():
        try:
            entry = json.loads(line)
        except ValueError:
            continue  # A kill tore this line, so its input is done again.
        if isinstance(entry, dict) and isinstance(entry.get("output"), str):
            yield entry


def _checksums(entry: Entry) -> dict[str, str]:
    files = entry.get("files")
    return files if isinstance(files, dict) else {}


def _line(entry: Entry) -> bytes:
    """The line break comes first, so that a torn line does not damage the next."""
    return b"\n" + json.dumps(entry).encode()
