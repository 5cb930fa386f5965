"""What became of each input, and of a whole job."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeAlias

from gpuseg.core.errors import describe
from gpuseg.core.notes import Note
from gpuseg.jobs.targets import Target

Facts: TypeAlias = dict[str, Any]

_MAX_NAMES_LISTED = 5
_MAX_DOUBTS_LISTED = 20
# The kinds of note that make a result worth a look, as a summary words them.
_DOUBTS = {
    "unfamiliar": "unlike all that the model learned from",
    "unsure_subject": "with an unclear subject, in gpuseg paint",
    "unsure_frames": "with frames in doubt",
}


@dataclass(frozen=True, kw_only=True)
class Report:
    """What became of one input.

    Attributes:
        input: The file, or the folder of frames.
        output: Its labels.
        status: `"skipped"` means that an earlier run did it with the same settings.
        error: Why it failed.
        notes: Warnings, and conventions that were applied in reading it.
        facts: What `--json` prints, such as the number of regions.
    """

    input: Path
    output: Path
    status: Literal["done", "skipped", "failed"]
    error: str | None = None
    notes: tuple[str, ...] = ()
    facts: Facts = field(default_factory=dict)
    # The checksum of each file as it was written, by its path relative to `output`.
    _written: dict[str, str] = field(default_factory=dict, repr=False, compare=False)


@dataclass(frozen=True, kw_only=True)
class Summary:
    """How a job ended.

    Attributes:
        done: How many inputs were done.
        skipped: How many an earlier run had done.
        failures: The report of each that failed.
        seconds: The time that it took.
        passed_over: The files that a search met and did not take: those that are no input for the
            task, hidden ones, and the results of earlier jobs.
        redone: Why results of an earlier run were not reused, with the count of each reason.
        to_check: The inputs whose results are worth a look, each with the reason.
    """

    done: int
    skipped: int
    failures: tuple[Report, ...]
    seconds: float
    passed_over: tuple[Path, ...] = ()
    redone: dict[str, int] = field(default_factory=dict, hash=False)
    to_check: dict[Path, str] = field(default_factory=dict, hash=False)

    def __str__(self) -> str:
        counts = [f"{self.done} done"]
        if self.skipped:
            counts.append(f"{self.skipped} skipped as done before")
        counts.append(f"{len(self.failures)} failed")
        parts = [f"{', '.join(counts)}, in {self.seconds:.1f} s"]
        parts += [f"{count} done again, since {reason}" for reason, count in self.redone.items()]
        if self.passed_over:
            parts.append(describe_passed_over(self.passed_over))
        for reason in dict.fromkeys(self.to_check.values()):
            paths = [path for path, own in self.to_check.items() if own == reason]
            parts.append(f"check {len(paths)} {reason} ({_names(paths, _MAX_DOUBTS_LISTED)})")
        return "; ".join(parts)


def describe_passed_over(paths: Sequence[Path]) -> str:
    return f"{len(paths)} passed over ({_names(paths, _MAX_NAMES_LISTED)})"


def _names(paths: Sequence[Path], most: int) -> str:
    names = [path.name for path in paths[:most]]
    if len(paths) > most:
        names.append("…")
    return ", ".join(names)


def doubt_of(report: Report) -> str | None:
    """Why the result is worth a look, if it is."""
    kinds = [guess["kind"] for guess in report.facts.get("guesses", ())]
    return next((_DOUBTS[kind] for kind in kinds if kind in _DOUBTS), None)


def success(
    target: Target, notes: Iterable[str | Warning], facts: Facts, written: dict[Path, str]
) -> Report:
    """`written` has each file's checksum. A note that repeats is given once."""
    messages = [target.input.note, *map(str, notes)]
    checksums = {
        Path(os.path.relpath(path, target.output)).as_posix(): checksum
        for path, checksum in written.items()
    }
    return Report(
        input=target.source,
        output=target.output,
        status="done",
        notes=tuple(dict.fromkeys(filter(None, messages))),
        facts=facts,
        _written=checksums,
    )


def skipped(target: Target, facts: Facts) -> Report:
    return Report(input=target.source, output=target.output, status="skipped", facts=facts)


def failure(target: Target, error: Exception) -> Report:
    return Report(input=target.source, output=target.output, status="failed", error=describe(error))


def guess_facts(notes: Iterable[Note]) -> Facts:
    """`Result.notes` as `--json` prints them."""
    return {"guesses": [note._asdict() for note in dict.fromkeys(notes)]}
