"""`video.track`, against flow warping with GrabCut, and SAM 2."""

import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from PIL import Image

import gpuseg
from benchmarks import sam
from benchmarks.measure import Table, ms, peak_bytes, times
from gpuseg.video import tracking

FITTED = ("car-shadow", "bmx-trees", "motocross-jump", "libby")
SET_ASIDE = ("blackswan", "dog", "drift-chicane", "soapbox")
# The first frames of a clip that SAM 2 gets.
_SHORT = 10


class Clip(NamedTuple):
    frames: list[np.ndarray]
    truth: list[np.ndarray]

    def part(self, span: slice) -> "Clip":
        return Clip(self.frames[span], self.truth[span])


def load(data: Path, name: str) -> Clip:
    folder = next(data.glob(f"davis2016*/frames/{name}"))
    truth = sorted((folder.parents[1] / "truth" / name).iterdir())
    return Clip(
        [np.array(Image.open(path)) for path in sorted(folder.iterdir())],
        [np.array(Image.open(path).convert("L")) > 127 for path in truth],
    )


def ours(clip: Clip, **options: Any) -> Iterator[np.ndarray]:
    return (x.mask.numpy() for x in gpuseg.video.track(clip.frames, clip.truth[0], **options))


def warped_grabcut(clip: Clip) -> Iterator[np.ndarray]:
    """The last mask, moved by DIS flow, with a band of 7 pixels that one round of GrabCut decides."""
    import cv2

    flow = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    mask, kernel = clip.truth[0].astype(np.uint8), np.ones((15, 15), np.uint8)
    places = np.dstack(np.indices(mask.shape, np.float32)[::-1])
    yield mask > 0
    for before, frame in zip(clip.frames, clip.frames[1:], strict=False):
        back = flow.calc(*(cv2.cvtColor(x, cv2.COLOR_RGB2GRAY) for x in (frame, before)), None)
        mask = cv2.remap(mask, places + back, None, cv2.INTER_NEAREST)
        if mask.any():
            x, y, width, height = cv2.boundingRect(mask)
            near = np.s_[max(y - 30, 0) : y + height + 30, max(x - 30, 0) : x + width + 30]
            own = mask[near]
            sides = np.select(
                [cv2.erode(own, kernel) > 0, own > 0, cv2.dilate(own, kernel) > 0], [1, 3, 2]
            )
            sides = cv2.grabCut(frame[near].copy(), sides.astype(np.uint8), None, None, None, 1, 1)[
                0
            ]
            mask[near] = sides % 2
        yield mask > 0


def mean_j(masks: Iterator[np.ndarray], truth: list[np.ndarray]) -> float:
    """Without the first frame, which is given."""
    return fmean([gpuseg.metrics.iou(*pair) for pair in zip(masks, truth, strict=True)][1:])


class _Stopwatch:
    """Adds up the time that a function takes."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def around(self, function: Callable) -> Callable:
        def timed(*args: Any, **kwargs: Any) -> Any:
            start = time.perf_counter()
            result = function(*args, **kwargs)
            self.seconds += time.perf_counter() - start
            return result

        return timed


def accuracy(data: Path) -> Table:
    """Mean J over whole DAVIS 2016 clips that were set aside, from the first frame's true mask"""
    clips = [load(data, name) for name in SET_ASIDE]
    backbone = gpuseg.Backbone()
    flows, passes = (tracking, "optical_flow"), (backbone, "embed")
    methods = {
        "`track`": (ours, flows),
        "with `dinov2`": (partial(ours, backbone=backbone), passes),
        "and `key_frames=3`": (partial(ours, backbone=backbone, key_frames=3), passes),
        "flow warping with GrabCut": (warped_grabcut, flows),
    }
    table = Table("method", *SET_ASIDE, "mean", "time a frame", "over its flows or its network")
    for name, (method, (owner, part)) in methods.items():
        watch, start = _Stopwatch(), time.perf_counter()
        with mock.patch.object(owner, part, watch.around(getattr(owner, part))):
            scores = [mean_j(method(clip), clip.truth) for clip in clips]
        seconds = time.perf_counter() - start
        share = times(seconds / watch.seconds) if watch.seconds else ""
        table.add(
            name, *scores, fmean(scores), ms(seconds / sum(len(x.frames) for x in clips)), share
        )
    return table


def _interrupted(clip: Clip, other: Clip, kind: str) -> Clip:
    """With frames 4 to 9 from another clip; or with a still from that clip over the object."""
    frames, truth = list(clip.frames[:16]), list(clip.truth[:16])
    rows, columns = np.any(truth[4:10], 0).nonzero()
    cover = np.s_[
        max(rows.min() - 10, 0) : rows.max() + 10, max(columns.min() - 10, 0) : columns.max() + 10
    ]
    for index in range(4, 10):
        truth[index] = np.zeros_like(truth[0])
        frames[index] = other.frames[index] if kind == "cut away" else frames[index].copy()
        frames[index][cover] = other.frames[index if kind == "cut away" else 0][cover]
    return Clip(frames, truth)


def absence(data: Path) -> Table:
    """An object that is absent for 6 frames, in the first 16 of the clips that were set aside"""
    clips = [load(data, name) for name in SET_ASIDE]
    table = Table("the object is", "backbone", "share of a frame masked meanwhile", "J afterwards")
    for kind in ("cut away", "hidden"):
        scenes = [_interrupted(x, clips[index - 1], kind) for index, x in enumerate(clips)]
        for backbone in (None, "dinov2"):
            found = [list(ours(scene, backbone=backbone)) for scene in scenes]
            masked = fmean(np.mean(masks[4:10]) for masks in found)
            after = fmean(mean_j(x[9:], y.truth[9:]) for x, y in zip(found, scenes, strict=True))
            table.add(kind, backbone or "none", f"{masked:.2%}", after)
    return table


def memory(data: Path) -> Table:
    """Peak memory of `track` without a backbone, on frames of 128×72"""
    setup = (
        "from tests.scenes import gliding; frames, truth = gliding();"
        "clip = lambda count: (frames[abs(t % 14 - 7)] for t in range(7, 7 + count))"
    )
    run = "for _ in gpuseg.video.track(clip({}), truth[0]): pass"
    peaks = [peak_bytes(setup, run.format(count), whole=True) for count in (200, 2000)]
    table = Table("200 frames", "2,000 frames", "ratio")
    table.add(*(f"{peak / 1e6:.0f} MB" for peak in peaks), f"{peaks[1] / peaks[0]:.2f}")
    return table


def short_run(data: str, method: str) -> tuple[float, float]:
    """The mean J and the seconds a frame, on the start of two clips."""
    clips = [load(Path(data), name).part(slice(0, 3 * _SHORT, 3)) for name in ("dog", "soapbox")]
    run = partial(ours, backbone=gpuseg.Backbone()) if method == "ours" else sam.video_tracker()
    start = time.perf_counter()
    score = fmean(mean_j(run(clip), clip.truth) for clip in clips)
    return score, (time.perf_counter() - start) / (len(clips) * _SHORT)


def against_sam(data: Path) -> Table:
    """`track` and SAM 2, on 10 frames of each of two clips: every third of their first 30"""
    table = Table("method", "mean J", "time a frame", "peak memory")
    for name, method in (("`track` with `dinov2`", "ours"), (f"`{sam.NAME}`", "sam")):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "result")
            run = f"torch.save(short_run({str(data)!r}, {method!r}), {str(path)!r})"
            peak = peak_bytes("from benchmarks.track import short_run", run, whole=True)
            score, seconds = torch.load(path)
        table.add(name, score, ms(seconds), f"{peak / 1e6:.0f} MB")
    return table


TABLES = (accuracy, absence, memory, against_sam)
