"""SegSALSA, LORSAL and `classify`."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean, geometric_mean, stdev

import numpy as np
import torch
from maxflow.fastmin import aexpansion_grid
from scipy import ndimage
from skimage.feature import multiscale_basic_features
from skimage.morphology import skeletonize
from sklearn.ensemble import RandomForestClassifier

import gpuseg
from benchmarks import damage
from benchmarks.datasets import graz, indian_pines, mean_iou, scored_accuracy, scribbled
from benchmarks.measure import Table, load, ms, race, times


def synthetic_scene() -> tuple[torch.Tensor, np.ndarray]:
    """As in the paper's section 4.1: four classes with means 1 to 4, under noise of σ = 1."""
    y, x = np.mgrid[:256, :256] / 256
    truth = 1 + (x + y > 1.15)
    truth[np.hypot(x - 0.3, y - 0.3) < 0.24] = 3
    truth[(abs(x - 0.6) < 0.28) & (abs(y - 0.76) < 0.16)] = 4
    seen = truth + np.random.default_rng(0).standard_normal(truth.shape)
    logs = -0.5 * (seen - np.arange(1, 5)[:, None, None]) ** 2
    return torch.from_numpy(logs).float().softmax(0), truth


def expansion(probabilities: torch.Tensor, weight: float) -> np.ndarray:
    """PyMaxflow's α-expansion with a Potts prior, from the pixelwise labels."""
    costs = -np.log(probabilities.permute(1, 2, 0).double().numpy().clip(1e-6), order="C")
    return aexpansion_grid(costs, weight * (1 - np.eye(len(probabilities))))


def smoothing(data: Path) -> Table:
    """`segsalsa` against α-expansion on the same probabilities, with no guide"""
    scenes = [("synthetic scene", *synthetic_scene())]
    for name, (image, marks, truth) in zip(
        ("Graz 120", "Graz 2", "Indian Pines"), (*graz(data), indian_pines(data, 0)), strict=True
    ):
        scenes.append((name, gpuseg.classify(image, marks).probabilities, truth))
    table = Table(
        "scene", "`temperature`", "pixelwise", "default weight", "best weight",
        "α-expansion, best weight", "time", "its time", "speed-up", digits=4,
    )  # fmt: skip
    ratios: dict[int, list[float]] = {1: [], 4: []}
    for name, p, truth in scenes:
        peer, beta = max(
            (scored_accuracy(expansion(p, w) + 1, truth), w) for w in (1, 2, 4, 8, 16, 32)
        )
        for heat, found in ratios.items():
            ours = partial(gpuseg.segsalsa, p, temperature=heat)
            best, weight = max(
                (scored_accuracy(ours(weight=w).labels + 1, truth), w) for w in (1, 2, 4, 8, 16, 32)
            )
            mine, theirs = race(partial(ours, weight=weight), partial(expansion, p, beta), rounds=2)
            found.append(theirs / mine)
            alone, default = (scored_accuracy(x + 1, truth) for x in (p.argmax(0), ours().labels))
            table.add(
                name, heat, alone, default, best, peer, ms(mine), ms(theirs), times(found[-1])
            )
    for heat, found in ratios.items():
        table.add("geometric mean", heat, *[""] * 6, times(geometric_mean(found)))
    return table


def classification(data: Path) -> Table:
    """Accuracy of `classify`: Indian Pines with 30 marks a class over 5 draws, and Graz"""
    sets = [indian_pines(data, seed) for seed in range(5)], list(graz(data))
    table = Table("settings", "Indian Pines", "Graz")
    for options in ({}, {"locality": 0}, {"em_steps": 1}, {"em_steps": 3}):
        pines, photographs = (
            [
                scored_accuracy(gpuseg.classify(*scene[:2], **options).labels, scene[2])
                for scene in scenes
            ]
            for scenes in sets
        )
        name = ", ".join(f"`{key}={value}`" for key, value in options.items()) or "defaults"
        table.add(name, f"{fmean(pines):.3f} ± {stdev(pines):.3f}", fmean(photographs))
    return table


def forest_features(image: np.ndarray) -> np.ndarray:
    """As ilastik's."""
    axis = -1 if image.ndim == 3 else None
    return multiscale_basic_features(image, sigma_min=0.7, sigma_max=10, channel_axis=axis)


def trained_forest(features: list[np.ndarray], marks: list[np.ndarray]) -> RandomForestClassifier:
    """With the threads that ours have."""
    model = RandomForestClassifier(50, max_depth=12, n_jobs=torch.get_num_threads(), random_state=0)
    rows = [own[marked > 0] for own, marked in zip(features, marks, strict=True)]
    return model.fit(np.concatenate(rows), np.concatenate([marked[marked > 0] for marked in marks]))


def forest_labels(model: RandomForestClassifier, features: np.ndarray) -> np.ndarray:
    return model.predict(features.reshape(-1, features.shape[-1])).reshape(features.shape[:-1])


def forest(image: np.ndarray, marks: np.ndarray) -> np.ndarray:
    features = forest_features(image)
    return forest_labels(trained_forest([features], [marks]), features)


def microscopy(data: Path) -> Table:
    """Mean IoU of `classify`, and of a random forest with the same scribbles"""
    table = Table(
        "set", "ours", "forest", "ours†", "forest†", "ours, a neighbour's model", "speed-up"
    )
    for name in ("monuseg", "isbi2012", "blood"):
        scenes = scribbled(data, name)
        results = [gpuseg.classify(image, marks) for image, marks, _ in scenes]
        mine = [
            mean_iou(result.labels, scene[2]) for result, scene in zip(results, scenes, strict=True)
        ]
        theirs = [mean_iou(forest(image, marks), truth) for image, marks, truth in scenes]
        carried = fmean(
            mean_iou(gpuseg.classify(image, model=result.model).labels, truth)
            for result, (image, _, truth) in zip(results, scenes[1:], strict=False)
        )
        seconds = race(*(partial(x, *scenes[1][:2]) for x in (gpuseg.classify, forest)), rounds=2)
        means = (
            fmean(x[part]) for part in (slice(None), slice(1, None, 2)) for x in (mine, theirs)
        )
        table.add(name, *means, carried, times(seconds[1] / seconds[0]))
    return table


def _without(items: Sequence, index: int) -> list:
    return [*items[:index], *items[index + 1 :]]


def left_out(images: Sequence, marks: Sequence, index: int, **options: object) -> torch.Tensor:
    """The labels of one picture, by a model that has learned from the others."""
    model = gpuseg.PixelClassifier.fit(_without(images, index), _without(marks, index), **options)
    return gpuseg.classify(images[index], model=model).labels


def _forest_left_out(features: Sequence, marks: Sequence, index: int) -> np.ndarray:
    model = trained_forest(_without(features, index), _without(marks, index))
    return forest_labels(model, features[index])


def _standardized(image: np.ndarray) -> np.ndarray:
    return ((image - image.mean((0, 1))) / image.std((0, 1))).astype(np.float32)


def _left_out_scores(scenes: list) -> list[float]:
    """Ours; ours without normalisation; the forest's; and the forest's on standardised channels."""
    images, marks, truths = zip(*scenes, strict=True)

    def score(labels_of: Callable[[int], object]) -> float:
        return fmean(mean_iou(labels_of(index), truth) for index, truth in enumerate(truths))

    scores = [score(partial(left_out, images, marks, normalize=x)) for x in ("auto", "none")]
    for prepare in (np.asarray, _standardized):
        features = [forest_features(prepare(image)) for image in images]
        scores.append(score(partial(_forest_left_out, features, marks)))
    return scores


def _left_out_speed_up(scenes: list) -> float:
    images, marks, _ = zip(*scenes, strict=True)
    ours, theirs = race(
        partial(left_out, images, marks, 0),
        lambda: _forest_left_out([forest_features(image) for image in images], marks, 0),
        rounds=0,
    )
    return theirs / ours


def many_pictures(data: Path) -> Table:
    """Mean IoU on a picture left out, of `PixelClassifier.fit` and a forest on the others' scribbles"""
    table = Table("set", "ours", '`normalize="none"`', "forest", "forest, standardised", "speed-up")
    for name in ("monuseg", "blood", "isbi2012"):
        scenes = scribbled(data, name)
        table.add(name, *_left_out_scores(scenes), times(_left_out_speed_up(scenes)))
    return table


def small_things(
    kind: str, data: Path, *, size: int = 192, noise: float = 20, seed: int = 0
) -> tuple:
    """A bright disc on a dark background, with "spots", "wires" or "vessels" as a third class.

    Only those of the upper left are marked. `seed` also chooses the retina mask.
    """
    y, x = np.mgrid[:size, :size] * 192 / size
    if kind == "spots":
        things = np.hypot((y + 3 * seed) % 24 - 12, x % 24 - 12) < 2.5
    elif kind == "wires":
        things = (abs((y - (0.3 + 0.1 * seed) * x) % 70 - 20) < 1) | (abs(x - 0.1 * y - 140) < 1)
    else:
        mask = load(sorted((data / "retina").iterdir())[seed], "L") > 0.5
        things = mask[280 - size // 2 :, 280 - size // 2 :][:size, :size]
    disc = np.hypot(y - 96, x - 96) < 70
    clean = ndimage.gaussian_filter(np.where(things, 1000.0, 200.0 + 300 * disc), 0.7)
    marks = np.zeros((size, size), np.uint8)
    marks[(abs(abs(y - 96) - 89) < 2) & (abs(x - 96) < 85)] = 1
    marks[(abs(abs(y - 96) - 30) < 2) & (abs(x - 96) < 45)] = 2
    marks[ndimage.binary_dilation(things, iterations=2)] = 0
    marks[skeletonize(things) & (y < 80) & (x < 110)] = 3
    image = damage.gaussian(clean, noise, seed).astype(np.float32) / 1200
    return image, marks, np.where(things, 3, 1 + disc)


def small_classes(data: Path) -> Table:
    """IoU of a class of small or thin things beside two large classes, in synthetic pictures"""
    table = Table("things", "side", "noise", "defaults", "`weight=21`, `locality=2`")
    for kind in ("spots", "wires", "vessels"):
        for size, noise in ((192, 20), (384, 20), (384, 80)):
            scenes = [small_things(kind, data, size=size, noise=noise, seed=x) for x in (1, 2)]
            means = (
                fmean(
                    gpuseg.metrics.iou(gpuseg.classify(x, y, **options).labels == 3, z == 3)
                    for x, y, z in scenes
                )
                for options in ({}, {"weight": 21, "locality": 2})
            )
            table.add(kind, str(size), str(noise), *means)
    return table


TABLES = (smoothing, classification, microscopy, many_pictures, small_classes)
