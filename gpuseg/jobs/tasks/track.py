"""The task of `gpuseg video --task track`."""

import csv
import itertools
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from gpuseg import video
from gpuseg.core import checks, notes
from gpuseg.core.errors import CallError
from gpuseg.io.video_writer import TRANSPARENT
from gpuseg.jobs import track_marks
from gpuseg.jobs.clip_task import ClipTask, Outcome, write_clip
from gpuseg.jobs.clip_writer import ClipWriter
from gpuseg.jobs.clips import Clip
from gpuseg.jobs.companions import companion_files
from gpuseg.jobs.options import Setup
from gpuseg.jobs.targets import Target
from gpuseg.jobs.task import with_backbone
from gpuseg.pipelines.track.defaults import DOUBTFUL
from gpuseg.pipelines.track.marks import Marks
from gpuseg.storage.files import PathLike, writing

_TABLE_ROLE = "tracks.csv"
_COLUMNS = ("frame", "object", "confidence", "area", "x", "y", "x0", "y0", "x1", "y1")
_MOST_RUNS_NAMED = 10


class Track(ClipTask):
    """Follow marked objects through each clip, as `gpuseg video --task track` does.

    Args:
        marks: As for `gpuseg.video.track`; or a file of marks; or a folder of such files, which are
            named by their frames or by their clips.
        frame: The frame that a single file of marks is for, from 0.
        transparent: Write the objects on transparency with a soft edge, and not their labels.
        **options: Those of `gpuseg.video.track`.
    """

    roles = (_TABLE_ROLE,)

    def __init__(
        self, marks: Marks | PathLike, *, frame: int = 0, transparent: bool = False, **options: Any
    ) -> None:
        checks.options(video.track, options)
        self.marks: Any = Path(marks).absolute() if isinstance(marks, str | Path) else marks
        if isinstance(self.marks, Path) and not self.marks.exists():
            raise CallError(f"{marks} does not exist")
        self.frame = checks.integer("frame", frame, least=0)
        self.transparent = transparent
        self.options = with_backbone(options)
        if transparent:
            self.writes = tuple(TRANSPARENT)

    @property
    def inputs(self) -> list[Path]:
        return companion_files(self.marks) if isinstance(self.marks, Path) else []

    def _label_clip(
        self, target: Target, clip: Clip, setup: Setup, written: dict[Path, str]
    ) -> Outcome:
        marks = self.marks
        if isinstance(marks, Path):
            marks = track_marks.read_marks(marks, target.source, self.frame, clip.frame_files)
        elif not isinstance(marks, dict):
            marks = {self.frame: marks}
        # Before the first frame is read, and with 16 bits if any number could need them.
        writer = ClipWriter(target, clip, _highest(marks), written, transparent=self.transparent)
        results = video.track(clip, marks, device=setup.device, **self.options)
        doubtful: list[int] = []
        with _table(target.beside(_TABLE_ROLE)) as table:
            facts = write_clip(_tabulated(results, table, doubtful), target, clip, writer, setup)
        if doubtful:
            notes.record_and_warn(
                "unsure_frames", f"these frames are worth a look: {_runs(doubtful)}"
            )
        return Outcome({"task": "track", **facts, "doubtful_frames": doubtful}, writer.warnings)


@contextmanager
def _table(path: Path) -> Iterator[Any]:
    """A CSV writer. Its rows are kept even if the clip ends early, as that clip's frames are."""
    with tempfile.TemporaryFile("w+", newline="") as rows:
        try:
            yield csv.writer(rows)
        finally:
            if rows.tell():
                rows.seek(0)
                with writing(path) as stream:
                    stream.write(",".join(_COLUMNS).encode() + b"\r\n")
                    stream.writelines(line.encode() for line in rows)


def _highest(marks: dict[int, Any]) -> int:
    """A bound on the objects' numbers."""
    numbers = [1]
    for mark in marks.values():
        if isinstance(mark, dict):
            numbers += mark
        elif np.ndim(mark) == 2:
            numbers.append(int(np.asarray(mark).max()))
    return max(numbers)


def _tabulated(
    results: Iterator[video.TrackResult], table: Any, doubtful: list[int]
) -> Iterator[Tensor]:
    """Each frame's labels. A frame is `doubtful` if an object is unsure in it, or has just gone."""
    last: list[float] = []
    for index, result in enumerate(results):
        labels, confidences = result.labels.cpu(), result.confidence.tolist()
        for number, confidence in zip(result.objects, confidences, strict=True):
            table.writerow([index, number, f"{confidence:.2f}", *_extent(labels.numpy() == number)])
        pairs = zip(confidences, last or confidences, strict=True)
        if any(now < DOUBTFUL and max(now, before) > 0 for now, before in pairs):
            doubtful.append(index)
        last = confidences
        yield labels


def _extent(mask: np.ndarray) -> list[object]:
    """Its area, centre and box. An absent object has only the first."""
    rows, columns = mask.nonzero()
    if len(rows) == 0:
        return [0, *[""] * 6]
    center = [f"{places.mean():.2f}" for places in (columns, rows)]
    return [len(rows), *center, columns.min(), rows.min(), columns.max() + 1, rows.max() + 1]


def _runs(frames: Sequence[int]) -> str:
    """Such as `3, 17-21`."""
    names = []
    for _, run in itertools.groupby(enumerate(frames), lambda pair: pair[1] - pair[0]):
        first, *others = (frame for _, frame in run)
        names.append(f"{first}-{others[-1]}" if others else str(first))
    return ", ".join(names[:_MOST_RUNS_NAMED]) + (", …" if len(names) > _MOST_RUNS_NAMED else "")
