"""Fit the weights of `hierarchy` on BSDS500 train, and print them for its `defaults.py`."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit

from benchmarks.datasets import bsds
from gpuseg import metrics
from gpuseg.backbones.backbone import Tokens, tokens_of
from gpuseg.graph.inputs import PictureFeatures, as_features
from gpuseg.image.inputs import as_scaled
from gpuseg.methods.pfe import defaults as pfe_defaults
from gpuseg.ops import resize
from gpuseg.ops.ucm import regions_of
from gpuseg.pipelines.hierarchy import contours, cues, defaults, evidence, pipeline
from gpuseg.pipelines.hierarchy.merging import (
    BorderModel,
    CoarseRegions,
    border_only_weights,
    logistic_model,
)
from gpuseg.pipelines.hierarchy.watershed import Arcs

LEVELS = np.arange(0.3, 0.7, 0.02)


class Scene(NamedTuple):
    """A training picture, and each person's segmentation of it."""

    picture: PictureFeatures
    ground_truth: list[torch.Tensor]


class Examples(NamedTuple):
    """Rows of features, the probability that each should get, and how much each counts."""

    features: np.ndarray
    targets: np.ndarray
    mass: np.ndarray


def concatenated(parts: list[Examples]) -> Examples:
    return Examples(*(np.concatenate(field) for field in zip(*parts, strict=True)))


def overlaps(labels: np.ndarray, truth: torch.Tensor) -> np.ndarray:
    """How many pixels each region has in each of a person's segments."""
    table = np.zeros((labels.max() + 1, int(truth.max()) + 1))
    np.add.at(table, (labels, truth.numpy()), 1)
    return table


def border_shares(arcs: Arcs, ground_truth: list[torch.Tensor]) -> np.ndarray:
    """For each arc, the share of people who put most of its two regions in different segments."""
    segments = (overlaps(arcs.regions, truth).argmax(1)[arcs.ends] for truth in ground_truth)
    return np.mean([first != second for first, second in segments], 0)


def logistic(parts: list[Examples], *, signed: bool = False) -> tuple[float, ...]:
    """Weights, at least 0 unless `signed`, and then the bias."""
    features, targets, mass = concatenated(parts)
    scale = np.append(np.where(features.std(0) > 0, features.std(0), 1), 1)
    design = np.column_stack([features, np.ones(len(features))]) / scale
    mass = mass / mass.sum()

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        odds = design @ weights
        slope = (mass * (expit(odds) - targets)) @ design
        return mass @ (np.logaddexp(0, odds) - targets * odds), slope

    bounds = [(None if signed else 0, None)] * features.shape[1] + [(None, None)]
    weights = minimize(loss, np.zeros(len(scale)), jac=True, bounds=bounds).x
    return tuple((weights / scale).round(3).tolist())


def fit_cues(scenes: list[Scene]) -> None:
    """Set and print the weights of the local cues."""
    examples = []
    for scene in scenes:
        colors = scene.picture.features
        tensors = cues.local_cues(colors, cues.texton_map(colors))
        arcs = Arcs.of(pipeline.relief(colors, torch.zeros_like(colors))[0].numpy())
        planes = (resize.linear(cues.oriented_rates(cue), colors.shape[2:]) for cue in tensors)
        features = np.column_stack([arcs.means(plane[0].numpy()) for plane in planes])
        examples.append(Examples(features, border_shares(arcs, scene.ground_truth), arcs.lengths))
    *weights, defaults.CUE_BIAS = logistic(examples)
    defaults.CUE_WEIGHTS = tuple(weights)
    print(f"CUE_WEIGHTS = {defaults.CUE_WEIGHTS}\nCUE_BIAS = {defaults.CUE_BIAS}", flush=True)


def gather_evidence(
    picture: PictureFeatures, embedding: evidence.Embedding, tokens: Tokens | None
) -> evidence.Evidence:
    """What `hierarchy` knows of a picture before its watershed."""
    settings = evidence.embedding_settings(0, pfe_defaults.TOL, pfe_defaults.MAX_ITER)
    textons = cues.texton_map(picture.features)
    local = evidence.local_evidence(picture, textons)
    rates = evidence.global_evidence(picture, local.boundaries, embedding, settings).rates
    return evidence.Evidence(picture.features, textons, local.odds, rates, None, tokens)


def merge_examples(
    regions: CoarseRegions, ground_truth: list[torch.Tensor], model: BorderModel
) -> Examples:
    """Each pair that `model` meets: its features, how far people separated it, and its weight."""
    examples = []
    tables = [overlaps(regions.labels, truth) for truth in ground_truth]

    def recording_model(features: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        units = [table / np.linalg.norm(table, axis=1, keepdims=True) for table in tables]
        separation = 1 - np.mean([(unit[first] * unit[second]).sum(1) for unit in units], 0)
        areas = tables[0].sum(1)
        mass = np.sqrt(np.minimum(areas[first], areas[second]))
        examples.append(Examples(features, separation, mass))
        return model(features, first, second)

    def on_merge(survivor: int, absorbed: int) -> None:
        for table in tables:
            table[survivor] += table[absorbed]

    regions.levels(recording_model, on_merge)
    return concatenated(examples)


def fit_merges(
    scenes: list[Scene], regions: list[CoarseRegions], mix: tuple[float, ...]
) -> tuple[float, ...]:
    """Each round adds the pairs that the last round's weights lead to."""
    weights = border_only_weights(mix)
    examples = []
    for _ in range(2):
        for scene, coarse in zip(scenes, regions, strict=True):
            examples.append(merge_examples(coarse, scene.ground_truth, logistic_model(weights)))
        weights = logistic(examples, signed=True)
    return weights


def subsampled_cuts(
    arcs: Arcs, regions: CoarseRegions, weights: tuple[float, ...]
) -> list[torch.Tensor]:
    """Every third pixel of the labels at each of `LEVELS`."""
    arc_levels = regions.levels(logistic_model(weights))
    ucm = torch.from_numpy(contours.contour_map(arcs, arc_levels, arcs.regions.shape))
    return [regions_of(ucm, level)[::3, ::3] for level in LEVELS]


def fit_embedding(
    embedding: evidence.Embedding, scenes: list[Scene], tokens: list[Tokens | None]
) -> None:
    """Print the weights of the mix and of the merges that go with one embedding."""
    watersheds = []
    examples = []
    for scene, scene_tokens in zip(scenes, tokens, strict=True):
        sample = gather_evidence(scene.picture, embedding, scene_tokens)
        arcs = pipeline.oversegment(sample)
        watersheds.append((arcs, sample))
        features = pipeline.arc_evidence(arcs, sample).T
        examples.append(Examples(features, border_shares(arcs, scene.ground_truth), arcs.lengths))
    mix = logistic(examples)
    regions = [pipeline.merge_by_borders(arcs, sample, mix) for arcs, sample in watersheds]
    weights = fit_merges(scenes, regions, mix)

    pairs = (
        (subsampled_cuts(arcs, coarse, weights), [truth[::3, ::3] for truth in scene.ground_truth])
        for (arcs, _), coarse, scene in zip(watersheds, regions, scenes, strict=True)
    )
    score = metrics.evaluate(pairs, boundaries=False)["covering"]
    print(f"MIXES[{embedding!r}] = {mix}\nMERGES[{embedding!r}] = {weights}")
    print(f"# It covers {score.ods:.3f} at {LEVELS[score.scale]:.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--every", type=int, default=2, help="use every n-th picture for the mixes")
    parser.add_argument("--mixes-only", action="store_true", help="keep the cues' weights")
    parser.add_argument("--backbone", help="fit the BACKBONE weights, for this one")
    arguments = parser.parse_args()
    training = list(bsds(arguments.data, "train"))
    scenes = [Scene(as_features(image, None, None), truth) for image, truth in training]

    if not arguments.mixes_only:
        fit_cues(scenes)
    every = slice(None, None, arguments.every)
    images = [image for image, _ in training[every]]
    tokens = [tokens_of(arguments.backbone, as_scaled("image", image)) for image in images]
    for embedding in defaults.MIXES:
        fit_embedding(embedding, scenes[every], tokens)


if __name__ == "__main__":
    main()
