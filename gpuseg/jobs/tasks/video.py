"""The task of `gpuseg video`."""

import itertools
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args

import torch
from torch import Tensor

from gpuseg import io, video
from gpuseg.core import checks
from gpuseg.core.errors import CallError, InputError, collected_warnings, warn
from gpuseg.core.notes import collected_notes
from gpuseg.io.labels import compact
from gpuseg.io.video_writer import LOSSLESS, PLAYABLE
from gpuseg.jobs import defaults
from gpuseg.jobs.clip_writer import PREVIEW_ROLE, ClipWriter, frame_name
from gpuseg.jobs.clips import Clip, clips_among, clips_named
from gpuseg.jobs.options import Setup
from gpuseg.jobs.reports import Facts, Report, failure, guess_facts, success
from gpuseg.jobs.targets import Input, OutputForm, Target
from gpuseg.jobs.task import Chunks, Reports, Task
from gpuseg.storage.files import logging_writes

Kind: TypeAlias = Literal["regions", "moving", "text"]

_BACKGROUND_ROLE = "background.png"


class Video(Task):
    """Run a stream of `gpuseg.video` over each clip, as `gpuseg video` does.

    Args:
        task: `"regions"` is `video.segment`, `"moving"` is `video.moving_objects`, and `"text"` is
            `video.foreground`.
        k: The number of regions.
        background: For a static camera, also write the last frame's background as `background.png`.
        **options: Those of that function.
    """

    writes = (*PLAYABLE, *LOSSLESS)
    roles: tuple[str, ...] = ()

    def __init__(
        self,
        task: Kind = "regions",
        *,
        k: int = defaults.REGIONS,
        background: bool = False,
        **options: Any,
    ) -> None:
        checks.choice("task", task, get_args(Kind))
        if task != "regions" and k != defaults.REGIONS:
            raise CallError("k goes with the task 'regions'")
        if background and (task != "moving" or options.get("camera") == "moving"):
            raise CallError("background goes with the task 'moving' and a static camera")
        self.task = task
        self.k = k
        self.options = options
        if background:
            self.roles = (_BACKGROUND_ROLE,)
        self._results([], None)  # Checks the options, and starts no work.

    def _results(self, frames: Iterable[Tensor], device: torch.device | None) -> Iterator[Any]:
        if self.task == "regions":
            return video.segment(frames, self.k, device=device, **self.options)
        if self.task == "moving":
            return video.moving_objects(frames, device=device, **self.options)
        return video.foreground(frames, device=device, **self.options)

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
                writer = ClipWriter(target, clip, self.k, written)
                facts = self._label_clip(target, clip, writer, setup)
        except Exception as error:
            return failure(target, error)
        facts |= guess_facts(guesses)
        return success(target, [*clip.warnings, *warnings, *writer.warnings], facts, written)

    def _label_clip(self, target: Target, clip: Clip, writer: ClipWriter, setup: Setup) -> Facts:
        """If the source fails or the user interrupts, the files are still closed whole."""
        start = time.perf_counter()
        results = self._results(clip, setup.device)
        first = next(results)  # A clip that fails at once leaves no files.
        interruption: BaseException | None = None
        with writer.opened():
            try:
                for result in itertools.chain([first], results):
                    labels = compact(result.labels if self.task == "regions" else result.mask)
                    writer.add(labels)
                    if setup.on_frame:
                        setup.on_frame(writer.count, clip.stated_frames)
            except (KeyboardInterrupt, InputError) as error:
                interruption = error
        if _BACKGROUND_ROLE in self.roles:
            io.write_image(target.beside(_BACKGROUND_ROLE), result.background)
        if interruption:
            raise interruption
        _warn_of_stale_frames(target, writer.count)
        seconds = time.perf_counter() - start
        height, width = labels.shape
        return {
            "task": self.task,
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
