"""Real files and real workloads."""

import tempfile
import time
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path

import cv2
import numpy as np
import tifffile
from PIL import Image

import gpuseg
from benchmarks.datasets import graz
from benchmarks.measure import Table, peak_bytes
from gpuseg import io, jobs
from gpuseg.cli.main import run

# What the files with several pages need to be told.
_PAGES = {"mri.tif": "depth", "shapes_multi_color.tif": 3, "shapes_tiled_multi.tif": "time"}


def _unit(array: np.ndarray) -> np.ndarray:
    """`(H,W,C)` with white at 1."""
    array = np.atleast_3d(array)
    bits = next(bits for bits in (1, 8, 10, 12, 14, 16) if array.max() < 2**bits)
    return array / (2**bits - 1)


def _second_opinion(path: Path) -> np.ndarray:
    """OpenCV's reading, or where it has none, that of the file's plain twin."""
    if path.name.startswith("shapes") and "half" not in path.name and "hyper" not in path.name:
        path = path.with_name("shapes_uncompressed.tif")
    if "hyper" in path.name or "earthlab" in path.name:
        import imagecodecs

        return imagecodecs.tiff_decode(path.read_bytes())
    pixels = cv2.imread(path, cv2.IMREAD_COLOR if path.suffix == ".jpg" else cv2.IMREAD_UNCHANGED)
    pixels = np.atleast_3d(pixels) / np.iinfo(pixels.dtype).max
    if pixels.shape[2] == 4:
        pixels = pixels[..., :3] * pixels[..., 3:] + 1 - pixels[..., 3:]
    return pixels[..., ::-1]


def _difference(path: Path) -> float:
    image = io.read_image(path, pages=_PAGES.get(path.name))
    if image.ndim == 4:
        image = image[0] if _PAGES[path.name] == "time" else image[:, 0]
    ours = _scaled(image.permute(1, 2, 0).numpy(), path)
    theirs = np.atleast_3d(_second_opinion(path))
    return float(np.abs(ours - theirs).mean())


def _scaled(pixels: np.ndarray, path: Path) -> np.ndarray:
    """Unsigned pixels with white at 1. A TIFF may use fewer bits than its type has."""
    if pixels.dtype.kind not in "ub":
        return pixels
    if path.suffix == ".tif" or pixels.dtype == bool:
        return _unit(pixels)
    return pixels / np.iinfo(pixels.dtype).max


def formats(data: Path) -> Table:
    """Every file of `formats`, against a second decoder or its plain twin, and then segmented"""
    table = Table(
        "folder",
        "files",
        "mean difference under 0.001",
        "the others",
        "segmented",
        "need `--pages`",
    )
    for folder in sorted((data / "formats").iterdir()):
        differences = {path.name: _difference(path) for path in sorted(folder.iterdir())}
        others = [f"{name} {error:.3f}" for name, error in differences.items() if not error < 1e-3]
        with tempfile.TemporaryDirectory() as output:
            summary = jobs.run(jobs.Segment(3), folder, output)
            refused = [report.input for report in summary.failures]
            told = (
                jobs.run(jobs.Segment(3), x, output, pages=_PAGES[x.name]).done for x in refused
            )
            table.add(
                f"`{folder.name}`", len(differences), len(differences) - len(others), ", ".join(others),
                summary.done + sum(told), ", ".join(path.name for path in refused),
            )  # fmt: skip
    return table


def folder(data: Path) -> Table:
    """The 100 BSDS500 val pictures with k=4, start-up aside"""
    source = data / "bsds500/images/val"
    images = [io.read_image(path) for path in sorted(source.glob("*.jpg"))]
    gpuseg.sat(images[0], 4)
    loop = command = float("inf")
    for _ in range(2):
        start = time.perf_counter()
        for image in images:
            gpuseg.sat(image, 4)
        middle = time.perf_counter()
        with tempfile.TemporaryDirectory() as output, redirect_stderr(StringIO()):
            assert run(["segment", str(source), "-o", output]) == 0
        loop, command = min(loop, middle - start), min(command, time.perf_counter() - middle)
    table = Table("a loop in memory", "`gpuseg segment`", "its speed")
    table.add(f"{loop:.1f} s", f"{command:.1f} s", f"{loop / command:.0%}")
    return table


def _command_peak(*arguments: object) -> int:
    call = f"assert run({list(map(str, arguments))}) == 0"
    setup = "from gpuseg.cli.main import run; import sys, os; sys.stderr = open(os.devnull, 'w')"
    return peak_bytes(setup, call, whole=True)


def huge(data: Path) -> Table:
    """A colour TIFF of 100 megapixels through each command"""
    photo = np.array(
        Image.open(data / "aitv/house.jpg").resize((2500, 2000), Image.Resampling.BICUBIC)
    )
    marks, table = np.zeros((10_000, 10_000), np.uint8), Table("command", "peak memory")
    marks[100:120, 100:2000], marks[1000:1020, 1000:1500], marks[1900:1920, 100:2000] = 1, 2, 3
    with tempfile.TemporaryDirectory() as name:
        picture, scribbles, output = (Path(name, x) for x in ("a.tif", "marks.png", "out.png"))
        tifffile.imwrite(picture, np.tile(photo, (5, 4, 1)), tile=(512, 512), compression="zstd")
        io.write_labels(scribbles, marks)
        # The low weight saves steps, and changes no size.
        learn = ["classify", picture, scribbles, "--weight", 0.1]
        for command in (["segment", picture], ["text", picture], learn):
            peak = _command_peak(*command, "-o", output)
            table.add(f"`{command[0]}`", f"{peak / 1e9:.1f} GB")
    return table


def tiles(data: Path) -> Table:
    """The share of labels that are the same in tiles of 500 pixels as whole"""
    names = ("house", "man", "building")
    photos = [Image.open(data / f"aitv/{name}.jpg") for name in names]
    photos = [photo.resize((3 * photo.width, 3 * photo.height)) for photo in photos]
    calls = {
        "`sat`, k=5": [lambda tile, x=x: gpuseg.sat(x, 5, tile=tile).labels for x in photos],
        "`classify`, in tiles of 250": [
            lambda tile, x=x, marks=marks: gpuseg.classify(x, marks, tile=tile // 2).labels
            for x, marks, _ in graz(data)
        ],
    }
    for preset, pattern in (("screen", "screenshots/*.png"), ("document", "dibco/*")):
        paths = [path for path in sorted(data.glob(pattern)) if "target" not in path.name][::4]
        calls[f"`foreground`, {preset}"] = [
            lambda tile, x=x, preset=preset: gpuseg.foreground(x, preset=preset, tile=tile).mask
            for x in map(io.read_image, paths)
        ]
    table = Table("call", "pictures", "the least share")
    for name, runs in calls.items():
        table.add(
            name,
            len(runs),
            f"{min(float((one(0) == one(500)).float().mean()) for one in runs):.2%}",
        )
    return table


def many(data: Path) -> Table:
    """Peak memory of `gpuseg segment` on a folder of 96×64 pictures"""
    peaks = []
    with tempfile.TemporaryDirectory() as name:
        small, source = Image.open(data / "aitv/house.jpg").resize((96, 64)), Path(name, "in")
        source.mkdir()
        for count in (100, 1000):
            for number in range(count):
                small.rotate(number).save(source / f"{number}.png")
            peaks.append(_command_peak("segment", source, "-o", Path(name, str(count))))
    table = Table("100 files", "1000 files", "ratio", digits=2)
    table.add(*(f"{peak >> 20} MiB" for peak in peaks), peaks[1] / peaks[0])
    return table


TABLES = (formats, folder, huge, tiles, many)
