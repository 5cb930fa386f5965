"""`refine`, against the dense CRF."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean, stdev

import numpy as np
import torch
from PIL import Image
from scipy import ndimage
from torch.nn import functional

import gpuseg
from benchmarks import damage, datasets, sam
from benchmarks.measure import Table, ms, race, times

# The dense CRF's weight, reach and colour: DeepLab's, and the best of `benchmarks/fit/crf.py`.
CRF_SETTINGS = ((4, 67, 3), (5, 20, 3.1))


def scenes_of(data: Path, name: str) -> list[tuple]:
    """Each picture's logits, the picture, its truth with −1 not scored, and where that is near a border."""
    found, logits = [], np.load(data / name / "logits.npz")
    for path in sorted((data / name / "images").iterdir()):
        truth = np.array(Image.open(data / name / "classes" / f"{path.stem}.png"), int) - 1
        near = ndimage.maximum_filter(truth, 9) != ndimage.minimum_filter(truth, 9)
        found.append(
            (
                torch.from_numpy(logits[path.stem]),
                np.array(Image.open(path).convert("RGB")),
                truth,
                near,
            )
        )
    return found


def sam_scenes(data: Path, part: slice) -> list[tuple]:
    """As `scenes_of`, for the GrabCut photographs, with SAM 2's logits from a box round the object."""
    found = []
    for image, _, classes in list(datasets.grabcut(data, 1))[part]:
        pixels = (255 * image).round().astype(np.uint8)
        odds = sam.logits(pixels, datasets.widened_box(classes))
        truth = np.select([classes == 1, classes == 2], [1, 0], -1)
        near = ndimage.maximum_filter(truth, 9) != ndimage.minimum_filter(truth, 9)
        found.append((torch.stack([torch.zeros_like(odds), odds]), pixels, truth, near))
    return found


def with_noise(scenes: list) -> list:
    """With logits as a worse network's: twice as fine, three times as sure, and noisy."""
    generator = torch.Generator().manual_seed(0)
    found = []
    for logits, *rest in scenes:
        finer = functional.interpolate(logits[None].float(), scale_factor=2, mode="bilinear")[0]
        found.append((3 * (finer + 2 * torch.randn(finer.shape, generator=generator)), *rest))
    return found


def scores(method: Callable, scenes: list) -> np.ndarray:
    """Mean IoU over the whole set, and within 4 pixels of a true border."""
    count = len(scenes[0][0])
    tables = np.zeros((2, count * count))
    for logits, image, truth, near in scenes:
        codes = truth * count + np.asarray(method(logits, image))
        for table, chosen in zip(tables, (truth >= 0, near & (truth >= 0)), strict=True):
            table += np.bincount(codes[chosen], minlength=count * count)
    tables = tables.reshape(2, count, count)
    both = tables.diagonal(0, 1, 2)
    return (both / (tables.sum(1) + tables.sum(2) - both).clip(1)).mean(1)


def enlarged(logits: torch.Tensor, image: np.ndarray) -> torch.Tensor:
    return functional.interpolate(logits[None].float(), image.shape[:2], mode="bilinear")[0]


def crf(logits: torch.Tensor, image: np.ndarray, settings: tuple[int, int, int]) -> np.ndarray:
    from pydensecrf import densecrf

    model = densecrf.DenseCRF2D(image.shape[1], image.shape[0], len(logits))
    model.setUnaryEnergy(-enlarged(logits, image).log_softmax(0).flatten(1).numpy())
    model.addPairwiseGaussian(sxy=1, compat=3)
    model.addPairwiseBilateral(sxy=settings[1], srgb=settings[2], rgbim=image, compat=settings[0])
    return np.argmax(model.inference(5), 0).reshape(image.shape[:2])


def ours(logits: torch.Tensor, image: np.ndarray, **options: object) -> torch.Tensor:
    return gpuseg.refine(logits, image, **options).labels


def accuracy(data: Path) -> Table:
    """Mean IoU after `refine`, on pictures that no number was fitted on"""
    table = Table("set", "method", "mean IoU", "near borders", "time", "against ours", digits=4)
    for name, scenes in (
        ("camvid/val", scenes_of(data, "camvid/val")),
        ("pets", scenes_of(data, "pets")[1::2]),
        ("camvid/val, degraded", with_noise(scenes_of(data, "camvid/val")[::2])),
        ("grabcut, SAM 2", sam_scenes(data, slice(1, None, 2))),
    ):
        methods = {
            "`refine`": ours,
            "`refine`, `weight=2`": partial(ours, weight=2),
            "bilinear": lambda *x: enlarged(*x).max(0).indices,
            **{f"pydensecrf2 {x}": partial(crf, settings=x) for x in CRF_SETTINGS},
        }
        seconds = race(
            *(lambda f=f, some=scenes[:4]: [f(*x[:2]) for x in some] for f in methods.values()),
            rounds=2,
        )
        for (label, method), taken in zip(methods.items(), seconds, strict=True):
            table.add(
                name, label, *scores(method, scenes), ms(taken / 4), times(taken / seconds[0])
            )
    return table


def trained(data: Path) -> Table:
    """`nn.Refine` trained on half of the pets, and scored on the rest"""
    scenes, found = scenes_of(data, "pets"), []

    def run(layer: gpuseg.nn.Refine, logits: torch.Tensor, image: np.ndarray) -> torch.Tensor:
        return layer(
            logits[None].float(), torch.from_numpy(image).permute(2, 0, 1)[None].contiguous()
        )

    for seed in range(3):
        layer = gpuseg.nn.Refine()
        optimizer = torch.optim.Adam(layer.parameters(), 0.05)
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.05, 60)
        for index in np.random.default_rng(seed).permutation(60) % 30:
            logits, image, truth, _ = scenes[2 * index]
            optimizer.zero_grad()
            functional.nll_loss(
                run(layer, logits, image), torch.from_numpy(truth)[None], ignore_index=-1
            ).backward()
            optimizer.step()
            schedule.step()
        with torch.no_grad():
            found.append(
                scores(lambda *x, layer=layer: run(layer, *x)[0].max(0).indices, scenes[1::2])
            )
    table = Table("method", "mean IoU", "near borders", digits=4)
    table.add("`refine`", *scores(ours, scenes[1::2]))
    table.add(
        "`nn.Refine`, 60 steps of Adam, 3 seeds",
        *(f"{fmean(x):.4f} ± {stdev(x):.4f}" for x in zip(*found, strict=True)),
    )
    return table


def vessels(data: Path, factor: int = 1, stride: int = 1) -> list[tuple]:
    """As `scenes_of`: the retina masks, `factor` times their size, drawn on a plain background.

    The logits are exact, with one cell for `stride` × `stride` pixels.
    """
    found = []
    for seed, path in enumerate(sorted((data / "retina").glob("*.gif"))):
        mask = (np.array(Image.open(path).convert("L")) > 127)[:584, :564]
        mask = mask.repeat(factor, 0).repeat(factor, 1)
        drawn = damage.gaussian(np.where(mask[..., None], 0.1, (0.6, 0.7, 0.9)), 0.01, seed)
        odds = 20 * functional.avg_pool2d(torch.from_numpy(mask).float()[None], stride) - 10
        logits = torch.cat([torch.zeros_like(odds), odds])
        found.append((logits, drawn.astype(np.float32), mask.astype(int), None))
    return found


def thin_things(data: Path) -> Table:
    """IoU of the vessels of `retina`, drawn on a plain background, from exact logits"""

    def layer(logits: torch.Tensor, image: np.ndarray) -> torch.Tensor:
        with torch.no_grad():
            batch = torch.from_numpy(image).permute(2, 0, 1)[None]
            return gpuseg.nn.Refine()(logits[None], batch)[0].max(0).indices

    methods = {"bilinear": lambda *x: enlarged(*x).max(0).indices, "`refine`": ours}
    methods["`nn.Refine`"] = layer
    table = Table("picture", "pixels a cell", *methods)
    for factor, stride in ((1, 1), (1, 2), (1, 4), (2, 1), (2, 4)):
        scenes = vessels(data, factor, stride)
        means = (
            fmean(gpuseg.metrics.iou(method(x, y) > 0, truth > 0) for x, y, truth, _ in scenes)
            for method in methods.values()
        )
        table.add(f"{564 * factor}×{584 * factor}", f"{stride}×{stride}", *means)
    return table


TABLES = (accuracy, thin_things, trained)
