"""Video: what moves before a fixed camera."""

import functools
import itertools
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import fmean

import cv2
import numpy as np
import torch

import gpuseg
from benchmarks import clips
from benchmarks.measure import Table, race

Masks = Callable[[list[np.ndarray]], Iterable[object]]


def _ours(frames: list[np.ndarray], live: bool = False, **options: object) -> list[torch.Tensor]:
    return [
        x.mask for x in gpuseg.video.moving_objects(iter(frames) if live else frames, **options)
    ]


def _opencv(frames: list[np.ndarray], make: Callable, rate: float, live: bool) -> list[np.ndarray]:
    """With shadows left out, and a 5×5 median. A file is first trained on every third frame."""
    model = make()
    for frame in [] if live else frames[::3]:
        model.apply(frame)
    found = (model.apply(frame, learningRate=rate) == 255 for frame in frames)
    return [cv2.medianBlur(mask.view(np.uint8), 5) > 0 for mask in found]


def _median(frames: list[np.ndarray], level: float) -> list[np.ndarray]:
    background = np.median(frames[:: max(1, len(frames) // 50)], 0).astype(np.uint8)
    return [cv2.medianBlur(cv2.absdiff(x, background).max(2), 5) > level for x in frames]


def _peers(live: bool) -> dict[str, list[Masks]]:
    def mog2(level: float, rate: float) -> Masks:
        make = functools.partial(cv2.createBackgroundSubtractorMOG2, 500, level)
        return functools.partial(_opencv, make=make, rate=rate, live=live)

    gsoc = functools.partial(
        _opencv, make=cv2.bgsegm.createBackgroundSubtractorGSOC, rate=-1, live=live
    )
    rates = (-1, 0.001) if live else (0, 0.001)
    found = {
        "MOG2, best of 6": list(itertools.starmap(mog2, itertools.product((9, 16, 36), rates))),
        "GSOC": [gsoc],
    }
    return found | (
        {}
        if live
        else {"median, best of 3": [functools.partial(_median, level=x) for x in (20, 30, 40)]}
    )


def accuracy(data: Path) -> Table:
    """F1 over all scored pixels of SBI 2015, with one setting for all clips"""
    cv2.setNumThreads(torch.get_num_threads())
    scenes = dict(clips.sbi(data))
    table = Table("source", "method", *(x + "†" * (x in clips.HELD_OUT) for x in scenes), "mean")
    for live in (False, True):
        for name, tried in {"ours": [functools.partial(_ours, live=live)], **_peers(live)}.items():
            rows = ([clip.f1(run(list(clip.frames))) for clip in scenes.values()] for run in tried)
            best = max(rows, key=sum)
            table.add("live" if live else "file", name, *best, fmean(best))
    return table


def harder(data: Path) -> Table:
    """Mean F1 on harder forms of those clips, and on synthetic ones"""
    scenes = [clip for _, clip in clips.sbi(data)]
    forms = {
        "noise of 8 levels": clips.noisy,
        "H.264": clips.compressed,
        "grey": clips.grey,
        "fading light, and a lamp": clips.relit,
        "an exposure that clips highlights": clips.overexposed,
        "a shake of 2 pixels": clips.shaken,
        "half the size": functools.partial(clips.resized, factor=0.5),
        "twice the size": functools.partial(clips.resized, factor=2),
    }
    sets = {name: map(form, scenes) for name, form in forms.items()}
    sets["synthetic†: a pause and soft shadows"] = (
        clips.synthetic(data, seed) for seed in (1, 3, 5, 7, 9, 11)
    )
    sets["synthetic†: hard shadows"] = (clips.synthetic(data, seed, sun=0.45) for seed in (1, 5, 7))
    runners = _ours, functools.partial(_ours, live=True), _peers(False)["MOG2, best of 6"][3]
    table = Table("clips", "ours, file", "ours, live", "MOG2, file")
    for name, found in sets.items():
        rows = [[clip.f1(run(list(clip.frames))) for run in runners] for clip in found]
        table.add(name, *map(fmean, zip(*rows, strict=True)))
    return table


def speed(data: Path) -> Table:
    """Frames a second, with the start included"""
    cv2.setNumThreads(torch.get_num_threads())
    scenes = {name: list(clip.frames) for name, clip in clips.sbi(data)}
    runners = _ours, functools.partial(_ours, live=True), _peers(True)["MOG2, best of 6"][2]
    table, totals = (
        Table("clip", "ours, file", "ours, live", "MOG2", "file against MOG2"),
        np.zeros(3),
    )

    def add(name: str, count: int, seconds: np.ndarray) -> None:
        table.add(name, *(round(count / x) for x in seconds), f"{seconds[2] / seconds[0]:.2f}×")

    for name, frames in scenes.items():
        seconds = np.array(race(*(functools.partial(run, frames) for run in runners), rounds=2))
        totals += seconds
        add(name, len(frames), seconds)
    add("all", sum(map(len, scenes.values())), totals)
    return table


def full_hd(data: Path) -> Table:
    """1080p, from an H.264 file to files, in frames a second"""
    frames = dict(clips.sbi(data))["IBMtest2"].frames
    table = Table("output", "frames a second", digits=1)
    with tempfile.TemporaryDirectory() as folder:
        large = (cv2.resize(x, (1920, 1080), interpolation=cv2.INTER_CUBIC) for x in frames)
        clips.encode(large, source := f"{folder}/in.mp4", (1080, 1920), 23)
        for name, output in {
            "PNG masks": "out",
            "`.mkv` of masks": "out.mkv",
            "`.mp4` overlay": "out.mp4",
        }.items():
            job = functools.partial(
                gpuseg.jobs.run,
                gpuseg.jobs.Video("moving"),
                source,
                f"{folder}/{output}",
                force=True,
            )
            table.add(name, len(frames) / race(job, rounds=0)[0])
    return table


TABLES = (accuracy, harder, speed, full_hd)
