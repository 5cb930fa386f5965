"""Tasks on clips: one clip at a time, with its labels written as they come."""

import itertools
import time
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from gpuseg.core.errors import CallError, InputError, collected_warnings, warn
from gpuseg.core.notes import collected_notes
from gpuseg.io.labels import compact
from gpuseg.io.video_writer import LOSSLESS, PLAYABLE
from gpuseg.jobs.clip_writer import PREVIEW_ROLE, ClipWriter, frame_name
from gpuseg.jobs.clips import Clip, clips_among, clips_named
from gpuseg.jobs.options import Setup
from gpuseg.jobs.reports import Facts, Report, failure, guess_facts, success
from gpuseg.jobs.targets import Input, OutputForm, Target
from gpuseg.jobs.task import Chunks, Reports, Task
from gpuseg.storage.files import logging_writes


class Outcome(NamedTuple):
    """What `--json` prints of a clip, and the warnings of the thread that wrote it."""

    facts: Facts
    warnings: list[Warning]


class ClipTask(Task):
    """The part of a task that does not depend on its stream."""

    writes: tuple[str, ...] = (*PLAYABLE, *LOSSLESS)
    roles: tuple[str, ...] = ()

    @abstractmethod
    def _label_clip(
        self, target: Target, clip: Clip, setup: Setup, written: dict[Path, str]
    ) -> Outcome:
        """Write all of a target's files. `written` gains the checksum of each."""

    def find(self, files: Sequence[Path], *, named: bool) -> Iterable[Input]:
        return clips_named(files) if named else clips_among(files)

    def form(self, source: Input, setup: Setup) -> OutputForm:
        if setup.regions or setup.reading.pages is not None or source.variable:
            raise CallError("regions, pages and the name of an array go with still pictures")
        if setup.preview:
            return OutputForm("", (PREVIEW_ROLE, *self.roles))
        return OutputForm("", self.roles)

    def process(self, chunks: Chunks, setup: Setup) -> Reports:
        for target in itertools.chain.from_iterable(chunks):
            if not target.done:
                yield self._report(target, setup)

    def _report(self, target: Target, setup: Setup) -> Report:
        written: dict[Path, str] = {}
        try:
            with (
                collected_warnings() as warnings,
                collected_notes() as guesses,
                logging_writes(written),
            ):
                clip = Clip(target.input, setup)
                facts, write_warnings = self._label_clip(target, clip, setup, written)
        except Exception as error:
            return failure(target, error)
        facts |= guess_facts(guesses)
        return success(target, [*clip.warnings, *warnings, *write_warnings], facts, written)


def write_clip(
    frames: Iterator[Tensor], target: Target, clip: Clip, writer: ClipWriter, setup: Setup
) -> Facts:
    """Write each frame's labels. If the source fails or the user interrupts, files are closed whole."""
    start = time.perf_counter()
    first = next(frames)  # A clip that fails at once leaves no files.
    interruption: BaseException | None = None
    with writer.opened():
        try:
            for labels in itertools.chain([first], frames):
                writer.add(compact(labels))
                if setup.on_frame:
                    setup.on_frame(writer.count, clip.stated_frames)
        except (KeyboardInterrupt, InputError) as error:
            interruption = error
    if interruption:
        raise interruption
    _warn_of_stale_frames(target, writer.count)
    seconds = time.perf_counter() - start
    height, width = labels.shape
    return {
        "frames": writer.count,
        "height": height,
        "width": width,
        "device": str(setup.device),
        "seconds": round(seconds, 3),
        "fps": round(writer.count / seconds, 1),
    }


def _warn_of_stale_frames(target: Target, count: int) -> None:
    stale = target.output / frame_name(count)
    if target.is_folder and stale.exists():
        warn(f"{stale} and the files after it are from an earlier, longer clip, and were left")
