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

from gpuseg import io, video
from gpuseg.core import checks
from gpuseg.core.errors import CallError, InputError, warn
from gpuseg.image.scale import white_level
from gpuseg.io.content import Request
from gpuseg.io.formats import describe
from gpuseg.io.labels import compact
from gpuseg.io.video import FRAME_SUFFIXES, frames_in
from gpuseg.io.video_writer import LOSSLESS, PLAYABLE, filming
from gpuseg.jobs import sources
from gpuseg.jobs.task import Facts, Input, Report, Setup, Target, Task, failure, noting, success
from gpuseg.storage.files import logging_writes
from gpuseg.viz import draw

_FILMS = (
    ".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".mpg", ".mpeg", ".ts", ".mts", ".wmv", ".flv",
    ".m2ts", ".3gp", ".ogv", ".mxf", ".y4m",
)  # fmt: skip
_BACKGROUND = "background.png"
_USUAL_K, _WRITTEN_BEHIND = 4, 4
# Takes a frame's number, its labels, and if any output shows it, the frame; and its time.
Sink = Callable[[int, Tensor, Tensor, Fraction], None]


def _frame_name(index: int) -> str:
    return f"{index:06}.png"


def _is_still(path: Path) -> bool:
    """Whether it is one frame, and no animation or time-lapse. A damaged picture counts as one."""
    if path.suffix.lower() not in FRAME_SUFFIXES:
        return False
    try:
        return not describe(path, Request(pages="time")).lead or path.suffix.lower() == ".npy"
    except (InputError, ImportError):
        return True


def _opened(source: Input, setup: Setup) -> io.Video:
    clip, roi = io.read_video(source.path, max_values=setup.max_values), sources.region(setup)
    if source.members:
        clip._only(source.members)
    clip._declare = lambda frame: sources.declared(frame, setup, roi)
    return clip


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
        task: Literal["regions", "moving", "text"] = "regions",
        *,
        k: int = _USUAL_K,
        background: bool = False,
        **options: Any,
    ) -> None:
        checks.choice("task", task, ("regions", "moving", "text"))
        if task != "regions" and k != _USUAL_K:
            raise CallError("k goes with the task 'regions'")
        if background and (task != "moving" or options.get("camera") == "moving"):
            raise CallError("background goes with the task 'moving' and a static camera")
        self.task, self.k, self.options = task, k, options
        if background:
            self.roles = (_BACKGROUND,)
        self._results([], None)  # Checks the options, and starts no work.

    def _results(self, frames: Iterable[Tensor], device: torch.device | None) -> Iterator[Any]:
        if self.task == "regions":
            return video.segment(frames, self.k, device=device, **self.options)
        method: Any = video.moving_objects if self.task == "moving" else video.foreground
        return method(frames, device=device, **self.options)

    def find(self, files: Sequence[Path], *, named: bool) -> Iterable[Input]:
        """Films and animations. Where there are none, the pictures of each folder are one clip."""
        stills = [path for path in files if _is_still(path)]
        if named and len(stills) < 2:
            return map(Input, files)
        films = sorted(set(files).difference(stills), key=files.index if named else None)
        films = [x for x in films if named or x.suffix.lower() in (*_FILMS, *FRAME_SUFFIXES)]
        folders: dict[Path, list[Path]] = {}
        for path in stills if named or not films else ():
            folders.setdefault(path.parent, []).append(path)
        clips = [Input(folder, members=tuple(frames_in(x))) for folder, x in folders.items()]
        return [*map(Input, films), *clips]

    def form(self, source: Input, setup: Setup) -> tuple[str, tuple[str, ...]]:
        if setup.regions or setup.pages is not None or source.variable:
            raise CallError("regions, pages and the name of an array go with still pictures")
        return "", ("preview.mp4",) * setup.preview + self.roles

    def process(self, chunks: Sequence[Sequence[Target]], setup: Setup) -> Iterator[Report]:
        for target in itertools.chain(*chunks):
            if target.done:
                continue
            written: dict[Path, str] = {}
            try:
                with noting() as notes, logging_writes(written):
                    facts = self._clip(target, setup, written)
            except Exception as error:
                yield failure(target, error)
                continue
            yield success(target, notes, facts, written)

    def _clip(self, target: Target, setup: Setup, written: dict[Path, str]) -> Facts:
        """If the source fails or the user interrupts, the files are still closed whole."""
        clip, start = _opened(target.input, setup), time.perf_counter()
        paths = target.files[: len(target.files) - len(self.roles)]
        # A film needs the frames and their times.
        shown = clip._again() if len(paths) > target.is_folder else None
        results, count = self._results(clip, setup.place), 0
        first = next(results)
        stopped: BaseException | None = None
        with ExitStack() as stack:
            sinks = [
                self._sink(path, clip, stack, target.is_folder and path == paths[0])
                for path in paths
            ]

            def save(index: int, labels: Tensor) -> None:
                frame, moment = next(shown) if shown else (None, Fraction(0))
                with logging_writes(written):
                    for sink in sinks:
                        sink(index, labels, labels if frame is None else frame.values, moment)

            # In a thread, which Ctrl-C cannot stop in the middle of a frame.
            writer = stack.enter_context(ThreadPoolExecutor(1, "gpuseg"))
            writing: deque[Future[None]] = deque()
            try:
                for result in itertools.chain([first], results):
                    labels = compact(result.labels if self.task == "regions" else result.mask)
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
        for role in self.roles:
            io.write_image(target.beside(role), result.background)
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
            # A gap, at −1, becomes the greatest value of the type.
            film.add(values.to(torch.uint16 if self.k > 255 else torch.uint8), moment)

        def overlaid(index: int, labels: Tensor, frame: Tensor, moment: Fraction) -> None:
            if frame.dtype == torch.uint16:
                frame = frame.float() / white_level(frame.float().max())
            film.add(draw.overlaid(frame, labels), moment)

        return exact if path.suffix.lower() in LOSSLESS else overlaid
