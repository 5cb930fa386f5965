"""Fit the mixing weights of `hierarchy` on BSDS500 train, and print them for `pfe/defaults.py`."""

import argparse
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit

from benchmarks.datasets import bsds
from gpuseg import metrics
from gpuseg.backbones.backbone import tokens_of
from gpuseg.graph.inputs import PictureFeatures, as_features
from gpuseg.image.inputs import Layout, as_scaled
from gpuseg.ops.ucm import regions_of
from gpuseg.pipelines.hierarchy import cues, defaults, pipeline
from gpuseg.pipelines.hierarchy.contours import Arcs
from gpuseg.pipelines.hierarchy.merging import Judge, Regions, by_border, logistic_judge


def votes_of(labels: np.ndarray, truth: torch.Tensor) -> np.ndarray:
    """How many pixels each region has in each of a person's segments."""
    votes = np.zeros((labels.max() + 1, int(truth.max()) + 1))
    np.add.at(votes, (labels, truth.numpy()), 1)
    return votes


def border_shares(arcs: Arcs, truths: list[torch.Tensor]) -> np.ndarray:
    """For each arc, the share of people who put most of its two regions in different segments."""
    sides = (votes_of(arcs.regions, truth).argmax(1)[arcs.ends] for truth in truths)
    return np.mean([first != second for first, second in sides], 0)


def logistic(rows: list[tuple[np.ndarray, ...]], *, signed: bool = False) -> tuple[float, ...]:
    """Weights, at least 0 unless `signed`, then the bias; from features, targets and their mass."""
    features, targets, mass = (np.concatenate(part) for part in zip(*rows, strict=True))
    scale = np.append(np.where(features.std(0) > 0, features.std(0), 1), 1)
    design, mass = np.column_stack([features, np.ones(len(features))]) / scale, mass / mass.sum()

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        odds = design @ weights
        slope = (mass * (expit(odds) - targets)) @ design
        return mass @ (np.logaddexp(0, odds) - targets * odds), slope

    bounds = [(None if signed else 0, None)] * features.shape[1] + [(None, None)]
    found = minimize(loss, np.zeros(len(scale)), jac=True, bounds=bounds).x
    return tuple((found / scale).round(3).tolist())


def fit_cues(scenes: list) -> None:
    rows = []
    for look, truths in scenes:
        tensors = cues.local_cues(look, cues.textons(look))
        arcs = Arcs.of(pipeline.relief(look, torch.zeros_like(look))[0].numpy())
        planes = (
            torch.nn.functional.interpolate(cues.across(t), look.shape[2:], mode="bilinear")
            for t in tensors
        )
        features = np.column_stack([arcs.means(plane[0].numpy()) for plane in planes])
        rows.append((features, border_shares(arcs, truths), arcs.lengths))
    *weights, defaults.CUE_BIAS = logistic(rows)
    defaults.CUE_WEIGHTS = tuple(weights)
    print(f"CUE_WEIGHTS = {defaults.CUE_WEIGHTS}\nCUE_BIAS = {defaults.CUE_BIAS}", flush=True)


def examples(picture: Regions, truths: list[torch.Tensor], judge: Judge) -> tuple[np.ndarray, ...]:
    """Each pair that `judge` meets: its features, how far people kept it apart, and its weight."""
    rows, votes = [], [votes_of(picture.labels, truth) for truth in truths]

    def watching(features: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        units = [table / np.linalg.norm(table, axis=1, keepdims=True) for table in votes]
        apart = 1 - np.mean([(unit[first] * unit[second]).sum(1) for unit in units], 0)
        rows.append(
            (features, apart, np.sqrt(np.minimum(*(votes[0][x].sum(1) for x in (first, second)))))
        )
        return judge(features, first, second)

    def merged(kept: int, gone: int) -> None:
        for table in votes:
            table[kept] += table[gone]

    picture.levels(watching, merged)
    return tuple(np.concatenate(part) for part in zip(*rows, strict=True))


def fit_mixes(scenes: list, tokens: list) -> None:
    levels = np.arange(0.3, 0.7, 0.02)
    odds = [pipeline.local_odds(look, cues.textons(look)) for look, _ in scenes]
    for name in defaults.MIXES:
        rows, rates = [], []
        for (look, truths), local, known in zip(scenes, odds, tokens, strict=True):
            seen = PictureFeatures(look, cues.thinned(local.sigmoid()), Layout(True), None, None)
            rates.append(pipeline.global_rates(seen, name, pipeline.QUICK)[0])
            arcs = Arcs.of(pipeline.relief(look, local)[0].numpy())
            features = pipeline.evidence_of(arcs, local, rates[-1], known).T
            rows.append((features, border_shares(arcs, truths), arcs.lengths))
        mix = logistic(rows)
        pictures = [
            (
                *pipeline.first_regions(look, cues.textons(look), local, rate, mix, None, known),
                truths,
            )
            for (look, truths), local, rate, known in zip(scenes, odds, rates, tokens, strict=True)
        ]
        # Each round adds the pairs that the last round's weights lead to.
        weights, rows = by_border(mix), []
        for _ in range(2):
            rows += [examples(one, truths, logistic_judge(weights)) for _, one, truths in pictures]
            weights = logistic(rows, signed=True)
        maps = (
            torch.from_numpy(
                arcs.contour_map(one.levels(logistic_judge(weights)), arcs.regions.shape)
            )
            for arcs, one, _ in pictures
        )
        cuts = ([regions_of(ucm, level)[::3, ::3] for level in levels] for ucm in maps)
        truths = ([truth[::3, ::3] for truth in people] for _, people in scenes)
        score = metrics.evaluate(zip(cuts, truths, strict=True), boundaries=False)["covering"]
        print(f"MIXES[{name!r}] = {mix}\nMERGES[{name!r}] = {weights}")
        print(f"# It covers {score.ods:.3f} at {levels[score.scale]:.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--every", type=int, default=2, help="use every n-th picture for the mixes")
    parser.add_argument("--mixes-only", action="store_true", help="keep the cues' weights")
    parser.add_argument("--backbone", help="fit the KNOWING weights, for this one")
    arguments = parser.parse_args()
    scenes = [
        (as_features(image, None, None)[0], truths)
        for image, truths in bsds(arguments.data, "train")
    ]

    if not arguments.mixes_only:
        fit_cues(scenes)
    every = slice(None, None, arguments.every)
    images = [image for image, _ in bsds(arguments.data, "train")][every]
    fit_mixes(scenes[every], [tokens_of(arguments.backbone, as_scaled("image", x)) for x in images])


if __name__ == "__main__":
    main()
