"""Follow the marked object through a video or a time-lapse, and show and save its masks."""

import functools
import math
import zlib
from typing import Any, NamedTuple

import numpy as np
import torch

import gpuseg
from gpuseg.paint import saving
from gpuseg.paint.picture import Array
from gpuseg.paint.progress import Progress
from gpuseg.paint.sheet import Layer, Sheet
from gpuseg.paint.solving import BACKGROUND
from gpuseg.paint.workspace import Workspace

# The longest side of a mask that the browser is sent.
_MAX_SHOWN_SIDE = 2048
_DOUBTFUL = 0.5


class _Mask(NamedTuple):
    """One frame's, compressed, so that a long clip's fit in memory."""

    bits: bytes
    shape: tuple[int, ...]
    confidence: float

    @classmethod
    def of(cls, result: gpuseg.video.TrackResult) -> "_Mask":
        mask = result.mask.numpy(force=True)
        return cls(zlib.compress(np.packbits(mask).tobytes()), mask.shape, float(result.confidence))

    @property
    def values(self) -> Array:
        packed = np.frombuffer(zlib.decompress(self.bits), np.uint8)
        return np.unpackbits(packed, count=math.prod(self.shape)).reshape(self.shape)


class _Run(NamedTuple):
    """One press of Track: the frames that were marked, and the masks that have arrived."""

    marked: tuple[int, ...]
    masks: list[_Mask]


class Tracks:
    """The last run on each clip."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._runs: dict[int, _Run] = {}
        # The frames whose marks have changed since, by clip.
        self._edited: dict[int, set[int]] = {}

    def note_edit(self, index: int, time: int) -> None:
        self._edited.setdefault(index, set()).add(time)

    def start(self, index: int, sheet: Sheet) -> None:
        if sheet.picture.times == 1 or sheet.picture.is_volume:
            raise gpuseg.InputError("Track needs a video, or a time-lapse of flat pictures.")
        self._workspace.write()
        files = self._workspace.shared.folder.with_files("object-marks")
        sheets = {t: self._workspace.sheet(i, t, "object") for i, t in files if i == index}
        marked = {t: own for t, own in sheets.items() if own.is_marked or own.marks.box}
        if not marked:
            raise gpuseg.InputError("Paint on the object, or drag a box round it, on any frame.")
        work = functools.partial(self._track, index, marked)
        self._workspace.worker.start("track", sheet.picture.times, work)

    def _track(self, index: int, sheets: dict[int, Sheet], progress: Progress) -> None:
        workspace, solver = self._workspace, self._workspace.shared.solver
        self._edited[index] = set()
        marks = {
            time: self._mark(own, is_first=time == min(sheets)) for time, own in sheets.items()
        }
        results = gpuseg.video.track(
            workspace.frames(index), marks, backbone=solver.backbone, device=solver.device
        )
        run = self._runs[index] = _Run(tuple(sheets), [])
        doubtful: list[int] = []
        progress.results.update(picture=index, doubtful=doubtful)
        for time, result in enumerate(results):
            run.masks.append(_Mask.of(result))
            now, before = run.masks[-1].confidence, run.masks[max(time - 1, 0)].confidence
            if now < _DOUBTFUL and max(now, before) > 0:
                doubtful.append(time)
            progress.advance()

    def _mark(self, sheet: Sheet, *, is_first: bool) -> Any:
        """The first frame's is the mask that the page showed. Later strokes correct what is tracked."""
        question = sheet.question(is_exact=True, is_soft=False)
        if not is_first and question.box is None:
            return {1: torch.from_numpy(question.marks[0])}
        if hint := sheet.missing_marks(question):
            raise gpuseg.InputError(f"On the first marked frame: {hint}")
        return sheet.answer(question, is_firm=True).result.mask

    def layer(self, index: int, time: int) -> Layer | None:
        """As a sheet's result, if that frame has been tracked."""
        run = self._runs.get(index)
        if run is None or time >= len(run.masks):
            return None
        is_edited = time in self._edited[index]
        if is_edited and time <= min(run.marked):  # Its own marks alone decide there.
            return None
        mask = run.masks[time]
        step = math.ceil(max(mask.shape) / _MAX_SHOWN_SIDE)
        values = mask.values[::step, ::step]
        facts = {"steps": (1, step, step), "isExact": True, "hasExact": True}
        tracked = {"confidence": mask.confidence, "isStale": bool(self._edited[index])}
        uncertainty = values * np.uint8(255 * (1 - mask.confidence))
        return Layer(facts | {"tracked": tracked}, [BACKGROUND - values, uncertainty, 255 * values])

    def save(self, index: int, sheet: Sheet) -> dict[str, object] | None:
        """Write every frame's mask. None if the clip has not been tracked."""
        run, shared = self._runs.get(index), self._workspace.shared
        if run is None:
            return None
        if self._edited[index] or len(run.masks) < sheet.picture.times:
            raise gpuseg.InputError("Press Track first, and let it reach the last frame.")
        stem = shared.folder.stems[index]
        masks, marks = (shared.folder.subfolder(f"{stem}.{x}") for x in ("masks", "track-marks"))
        for stale in marks.glob("[0-9]*.png"):
            stale.unlink()
        for time, mask in enumerate(run.masks):
            values = torch.from_numpy(mask.values).bool()
            gpuseg.io.write_labels(masks / f"{time:06}.png", values)
            if time in run.marked and values.any():
                gpuseg.io.write_labels(marks / f"{time:06}.png", values)
        commands = [saving.track_command(sheet, shared, marks, f"{stem}.cutout.webm")]
        return {"files": [str(masks), str(marks)], "commands": commands}
