"""What a caller waits for: whole default calls, and the first run."""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import torch
from skimage.segmentation import felzenszwalb

import gpuseg
from benchmarks import clips, cuts, datasets
from benchmarks.measure import Table, ms, race


def calls(data: Path) -> Table:
    """Default calls at 481×321, summed over four photographs"""
    photographs = [image for image, _ in datasets.bsds(data, "val") if image.shape[0] == 321][:4]
    batch = torch.from_numpy(np.stack(photographs)).permute(0, 3, 1, 2).contiguous()
    marked = [x[:2] for x in datasets.grabcut(data, 1) if x[1].size == 481 * 321][:4]

    def each(method: object, **options: object) -> partial:
        return partial(lambda: [method(image, **options) for image in photographs])

    peer = each(felzenszwalb, scale=300, sigma=0.8, min_size=100)
    rows = (
        (
            "`cutout`",
            lambda: [gpuseg.cutout(*x) for x in marked],
            "GrabCut, 5 rounds",
            lambda: [cuts.opencv(*x, None) for x in marked],
        ),
        ("`hierarchy`", each(gpuseg.hierarchy), "`felzenszwalb`", peer),
        ("`ncut`, k=6", each(gpuseg.ncut, k=6), "`felzenszwalb`", peer),
        ("`ncut` on a batch", partial(gpuseg.ncut, batch, 6), "a loop", each(gpuseg.ncut, k=6)),
    )
    table = Table("call", "time", "peer", "its time", "ours over the peer's")
    for name, ours, other, theirs in rows:
        mine, taken = race(ours, theirs, rounds=1)
        table.add(name, ms(mine), other, ms(taken), mine / taken)
    return table


def constrained(data: Path) -> Table:
    """`dncut` with `Area(0.3, 0.4)` over its time without, on every fourth BSDS500 val photograph"""
    area = [gpuseg.constraints.Area(0.3, 0.4)]
    ratios = []
    for image, _ in datasets.bsds(data, "val", 4):
        runs = partial(gpuseg.dncut, image, constraints=area), partial(gpuseg.dncut, image)
        bound, free = race(*runs, rounds=1)
        ratios.append(bound / free)
    table = Table("least", "median", "greatest", "share over 3", digits=2)
    table.add(min(ratios), np.median(ratios), max(ratios), np.mean(np.array(ratios) > 3))
    return table


def commands(data: Path) -> Table:
    """Whole commands, in seconds"""
    table = Table("command", "seconds", digits=1)
    with tempfile.TemporaryDirectory() as folder:
        source = itertools.islice(gpuseg.io.read_video(data / "videos/bigbuckbunny.mp4"), 100)
        frames = (cv2.resize(x.permute(1, 2, 0).numpy(), (1920, 1080)) for x in source)
        clips.encode(frames, f"{folder}/in.mp4", (1080, 1920), 23)
        segment = ["segment", str(data / "aitv/house.jpg"), "-o", f"{folder}/a.png"]
        for name, words in (
            ("`gpuseg segment`, empty cache", segment),
            ("`gpuseg compile`", ["compile"]),
            ("`gpuseg segment`, compiled", segment),
            (
                "`gpuseg video`, regions of 100 frames at 1080p",
                ["video", f"{folder}/in.mp4", "-o", f"{folder}/out"],
            ),
        ):
            start, cache = time.perf_counter(), {"NUMBA_CACHE_DIR": f"{folder}/cache"}
            subprocess.run(
                [sys.executable, "-m", "gpuseg", *words],
                env=os.environ | cache,
                check=True,
                capture_output=True,
            )
            table.add(name, time.perf_counter() - start)
    return table


TABLES = (calls, constrained, commands)
