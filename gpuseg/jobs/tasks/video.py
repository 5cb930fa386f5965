"""The task of `gpuseg video`."""

from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args

import torch
from torch import Tensor

from gpuseg import io, video
from gpuseg.core import checks
from gpuseg.core.errors import CallError
from gpuseg.jobs import defaults
from gpuseg.jobs.clip_task import ClipTask, Outcome, write_clip
from gpuseg.jobs.clip_writer import ClipWriter
from gpuseg.jobs.clips import Clip
from gpuseg.jobs.options import Setup
from gpuseg.jobs.targets import Target

Kind: TypeAlias = Literal["regions", "moving", "text"]

_BACKGROUND_ROLE = "background.png"


class Video(ClipTask):
    """Run a stream of `gpuseg.video` over each clip, as `gpuseg video` does.

    Args:
        task: `"regions"` is `video.segment`, `"moving"` is `video.moving_objects`, and `"text"` is
            `video.foreground`.
        k: The number of regions.
        background: For a static camera, also write the last frame's background as `background.png`.
        **options: Those of that function.
    """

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

    def _label_clip(
        self, target: Target, clip: Clip, setup: Setup, written: dict[Path, str]
    ) -> Outcome:
        writer = ClipWriter(target, clip, self.k, written)
        last: deque[Any] = deque(maxlen=1)

        def labels() -> Iterator[Tensor]:
            for result in self._results(clip, setup.device):
                last.append(result)
                yield result.labels if self.task == "regions" else result.mask

        try:
            facts = write_clip(labels(), target, clip, writer, setup)
        finally:
            if _BACKGROUND_ROLE in self.roles and last:
                io.write_image(target.beside(_BACKGROUND_ROLE), last[0].background)
        return Outcome({"task": self.task, **facts}, writer.warnings)
