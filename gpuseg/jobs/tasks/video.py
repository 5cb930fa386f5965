"""The task on video: from a file or a folder of frames, to label files or a film."""

import itertools
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from gpuseg import io, video, viz
from gpuseg.core import checks
from gpuseg.core.errors import CallError, InputError, warn
from gpuseg.core.scale import white_level
from gpuseg.io.video import FRAME_SUFFIXES
from gpuseg.io.video_writer import LOSSLESS, PLAYABLE, filming
from gpuseg.jobs.task import Facts, Report, Setup, Target, Task, failure, noting

_WRITTEN_BEHIND = 4
# Takes a frame's number, its labels, and if any output shows it, the frame; and its time.
Sink = Callable[[int, Tensor, Tensor, Fraction], None]


def _frame_name(index: int) -> str:
    return f"{index:06}.png"


class Video(Task):
    """Run a stream of `gpuseg.video` over each clip, as `gpuseg video` does.

    Args:
        task: `"regions"` is `video.segment`, `"moving"` is `video.moving_objects`, and `"text"` is
            `video.foreground`.
        k: The number of regions.
        **options: Those of that function.
    """

    reads = (
        ".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".mpg", ".mpeg", ".ts", ".mts", ".wmv", ".flv",
    )  # fmt: skip
    writes = (*PLAYABLE, *LOSSLESS)

    def __init__(
        self, task: Literal["regions", "moving", "text"] = "regions", *, k: int = 4, **options: Any
    ) -> None:
        checks.choice("task", task, ("regions", "moving", "text"))
        self.task, self.k, self.options = task, k, options
        self._results([], None)  # Checks the options, and starts no work.

    def _results(self, frames: Iterable[Tensor], device: torch.device | None) -> Iterator[Any]:
        if self.task == "regions":
            return video.segment(frames, self.k, device=device, **self.options)
        method: Any = video.moving_objects if self.task == "moving" else video.foreground
        return method(frames, device=device, **self.options)

    def find(self, files: Iterable[Path]) -> Iterable[Path]:
        """Video files. Where there are none, each folder of pictures is one clip."""
        files = list(files)
        folders = (path.parent for path in files if path.suffix.lower() in FRAME_SUFFIXES)
        return list(super().find(files)) or dict.fromkeys(folders)

    def form(self, source: Path, setup: Setup) -> tuple[str, tuple[str, ...]]:
        if setup.regions or setup.pages is not None:
            raise CallError("regions and pages go with still pictures")
        return "", ("preview.mp4",) * setup.preview

    def process(self, chunks: Sequence[Sequence[Target]], setup: Setup) -> Iterator[Report]:
        for target in itertools.chain(*chunks):
            if target.done:
                continue
            try:
                with noting() as notes:
                    facts = self._clip(target, setup)
            except Exception as error:
                yield failure(target, error)
                continue
            yield Report(
                input=target.source,
                output=target.output,
                status="done",
                notes=tuple(notes),
                facts=facts,
            )

    def _clip(self, target: Target, setup: Setup) -> Facts:
        """If the source fails or the user interrupts, the files are still closed whole."""
        clip, start = io.read_video(target.source, max_values=setup.max_values), time.perf_counter()
        results, count = self._results(clip, setup.place), 0
        first = next(results)
        stopped: BaseException | None = None
        with ExitStack() as stack:
            paths = target.files
            sinks = [
                self._sink(path, clip, stack, target.is_folder and path == paths[0])
                for path in paths
            ]
            # A film needs the frames and their times. Decoding them again costs less than holding them.
            films = len(paths) > target.is_folder
            shown = clip.timed() if films else itertools.repeat((torch.empty(0), Fraction(0)))

            def save(index: int, labels: Tensor) -> None:
                frame, moment = next(shown)
                for sink in sinks:
                    sink(index, labels, frame, moment)

            # In a thread, which Ctrl-C cannot stop in the middle of a frame.
            writer = stack.enter_context(ThreadPoolExecutor(1, "gpuseg"))
            writing: deque[Future[None]] = deque()
            try:
                for result in itertools.chain([first], results):
                    labels = (result.labels if self.task == "regions" else result.mask).cpu()
                    writing.append(writer.submit(save, count, labels))
                    count += 1
                    if len(writing) > _WRITTEN_BEHIND:
                        writing.popleft().result()
                    if setup.on_frame:
                        setup.on_frame(count, clip.stated_frames)
            except (KeyboardInterrupt, InputError) as error:
                stopped = error
            for future in writing:
                future.result()
        if stopped:
            raise stopped
        if target.is_folder and (stale := target.output / _frame_name(count)).exists():
            warn(f"{stale} and the files after it are from an earlier, longer clip, and were left")
        seconds = time.perf_counter() - start
        return {
            "task": self.task, "frames": count, "height": labels.shape[0], "width": labels.shape[1],
            "device": str(setup.place), "seconds": round(seconds, 3), "fps": round(count / seconds, 1),
        }  # fmt: skip

    def _sink(self, path: Path, clip: io.Video, stack: ExitStack, is_folder: bool) -> Sink:
        if is_folder:
            return lambda index, labels, *_: io.write_labels(path / _frame_name(index), labels)
        film = stack.enter_context(filming(path, clip))

        def exact(index: int, labels: Tensor, frame: Tensor, moment: Fraction) -> None:
            values = labels * 255 if labels.dtype == torch.bool else labels
            film.add(values.to(torch.uint16 if self.k > 256 else torch.uint8), moment)

        def overlaid(index: int, labels: Tensor, frame: Tensor, moment: Fraction) -> None:
            if frame.dtype == torch.uint16:
                frame = frame.float() / white_level(frame.float().max())
            film.add(viz.overlay(frame, labels), moment)

        return exact if path.suffix.lower() in LOSSLESS else overlaid
