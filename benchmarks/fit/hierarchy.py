"""Fit `hierarchy` on BSDS500 train: write its networks, and print the weights for its `defaults.py`."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit, logit

from benchmarks import damage
from benchmarks.datasets import bsds
from benchmarks.fit import hierarchy_networks
from gpuseg.backbones.backbone import tokens_of
from gpuseg.graph.inputs import PictureFeatures, as_features
from gpuseg.image.inputs import as_scaled
from gpuseg.methods.pfe import defaults as pfe_defaults
from gpuseg.ops import resize
from gpuseg.pipelines.hierarchy import adjacency, cues, defaults, evidence, merging, pipeline
from gpuseg.pipelines.hierarchy.adjacency import PairFeatures
from gpuseg.pipelines.hierarchy.merging import BorderModel, CoarseRegions
from gpuseg.pipelines.hierarchy.watershed import Arcs

LEVELS = np.arange(0.34, 0.7, 0.02)


class Scene(NamedTuple):
    """A training picture, its evidence and watershed, and each person's segmentation of it."""

    picture: PictureFeatures
    sample: evidence.Evidence
    arcs: Arcs
    ground_truth: list[torch.Tensor]
    border_shares: np.ndarray


class Examples(NamedTuple):
    """Rows of features, the probability that each should get, and how much each counts."""

    features: np.ndarray
    targets: np.ndarray
    mass: np.ndarray


def concatenated(parts: list[Examples]) -> Examples:
    return Examples(*(np.concatenate(field) for field in zip(*parts, strict=True)))


def overlaps(labels: np.ndarray, truth: torch.Tensor) -> np.ndarray:
    """How many pixels each region has in each of a person's segments."""
    shape = labels.max() + 1, int(truth.max()) + 1
    cells = labels.astype(np.int64) * shape[1] + truth.numpy()
    return np.bincount(cells.ravel(), minlength=np.prod(shape)).reshape(shape).astype(float)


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


def fit_cues(photographs: list) -> None:
    """Set and print the weights of the local cues."""
    examples = []
    for image, ground_truth in photographs:
        colors = as_features(image, None, None).features
        tensors = cues.local_cues(colors, cues.texton_map(colors))
        arcs = Arcs.of(pipeline.relief(colors, torch.zeros_like(colors))[0].numpy())
        planes = (resize.linear(cues.oriented_rates(cue), colors.shape[2:]) for cue in tensors)
        features = np.column_stack([arcs.means(plane[0].numpy()) for plane in planes])
        examples.append(Examples(features, border_shares(arcs, ground_truth), arcs.lengths))
    *weights, defaults.CUE_BIAS = logistic(examples)
    defaults.CUE_WEIGHTS = tuple(weights)
    print(f"CUE_WEIGHTS = {defaults.CUE_WEIGHTS}\nCUE_BIAS = {defaults.CUE_BIAS}", flush=True)


def damaged(photographs: list) -> Iterator[tuple[np.ndarray, list]]:
    """Each photograph once with noise, and once at half the size or in grey."""
    for seed, (image, ground_truth) in enumerate(photographs):
        if seed % 2:
            yield damage.degraded(image, seed), ground_truth
        else:
            yield damage.gaussian(image, 0.03, seed).clip(0, 1).astype(np.float32), ground_truth
        if seed % 4:
            half = damage.resized(image[:-1, :-1], 0.5)
            yield half, [truth[1::2, 1::2] for truth in ground_truth]
        else:
            yield image.mean(2), ground_truth


def scene_of(image: np.ndarray, ground_truth: list[torch.Tensor]) -> Scene:
    """With no context, embedding or tokens yet."""
    picture = as_features(image, None, None)
    textons = cues.texton_map(picture.features)
    odds, planes = evidence.local_evidence(picture, textons)
    nothing = torch.zeros_like(odds[:, :1])
    sample = evidence.Evidence(
        picture.features, textons, odds, planes, nothing, nothing, None, None
    )
    arcs = pipeline.oversegment(sample)
    return Scene(picture, sample, arcs, ground_truth, border_shares(arcs, ground_truth))


def with_evidence(scene: Scene, **fields: object) -> Scene:
    return scene._replace(sample=scene.sample._replace(**fields))


def with_context(scene: Scene) -> Scene:
    context = evidence.context_evidence(scene.picture, scene.sample.planes)
    return with_evidence(scene, context=context)


def with_embedding(scene: Scene, embedding: evidence.Embedding) -> Scene:
    settings = evidence.embedding_settings(0, pfe_defaults.TOL, pfe_defaults.MAX_ITER)
    found = evidence.global_evidence(scene.picture, scene.sample.odds, embedding, settings)
    return with_evidence(scene, rates=found.rates)


def crack_targets(scene: Scene) -> torch.Tensor:
    """At half the size: the number of cracks, their share of people's borders, and their log-odds."""
    arcs = scene.arcs
    size = scene.sample.planes[0].shape[2:]
    y, x = np.divmod(arcs.pixels, arcs.regions.shape[1])
    cells = (y // 2 * size[1] + x // 2).ravel()
    counts = np.bincount(cells, minlength=size.numel())
    means = [
        np.bincount(cells, np.tile(values[arcs.arc], 2), size.numel()) / counts.clip(1)
        for values in (scene.border_shares, arcs.means(scene.sample.odds[0].numpy()))
    ]
    return torch.from_numpy(np.stack([counts, *means])).float().view(1, 3, *size)


def fit_mix(scenes: list[Scene]) -> tuple[float, ...]:
    examples = [
        Examples(pipeline.arc_evidence(x.arcs, x.sample).T, x.border_shares, x.arcs.lengths)
        for x in scenes
    ]
    return logistic(examples)


def merge_examples(
    regions: CoarseRegions, ground_truth: list[torch.Tensor], model: BorderModel, *, terms: bool
) -> Examples:
    """Each pair that `model` meets: its `merge_terms` or appearance, and how far people separated it."""
    examples = []
    tables = [overlaps(regions.labels, truth) for truth in ground_truth]

    def recording_model(pairs: PairFeatures) -> np.ndarray:
        first, second = pairs.ends
        units = [table / np.linalg.norm(table, axis=1, keepdims=True) for table in tables]
        separation = 1 - np.mean([(unit[first] * unit[second]).sum(1) for unit in units], 0)
        shares = tables[0].sum(1) / regions.labels.size
        mass = np.sqrt(np.minimum(shares[first], shares[second]))
        features = merging.merge_terms(pairs) if terms else pairs.appearance
        examples.append(Examples(features.astype(np.float32), separation, mass))
        return model(pairs)

    def on_merge(survivors: np.ndarray, absorbed: np.ndarray) -> None:
        for table in tables:
            table[survivors] += table[absorbed]

    regions.levels(recording_model, on_merge)
    return concatenated(examples)


def fit_merge_network(scenes: list[Scene]) -> None:
    """It learns from the pairs that borders alone lead to, and then from those that it leads to."""
    mix = fit_mix(scenes[::5])
    regions = [pipeline.merge_by_borders(scene.arcs, scene.sample, mix) for scene in scenes]
    border_weights = merging.border_only_weights(mix)[1:]
    by_border = lambda pairs: merging.logistic(pairs.evidence, border_weights)  # noqa: E731
    for model, every in ((by_border, 3), (merging.border_model((1, 0)), 1)):
        examples = [
            merge_examples(coarse, scene.ground_truth, model, terms=False)
            for scene, coarse in zip(scenes[::every], regions[::every], strict=True)
        ]
        hierarchy_networks.fit_merge(*concatenated(examples))


def coverings(scene: Scene, arc_levels: np.ndarray) -> np.ndarray:
    """The covering at each of `LEVELS`, summed over the people."""
    basins = np.hstack([overlaps(scene.arcs.regions, truth) for truth in scene.ground_truth])
    count, labels = merging.join_basins(scene.arcs, arc_levels <= LEVELS[0])
    regions = adjacency.sum_rows(basins, labels)
    segment_areas = regions.sum(0)
    scores = []
    for level in LEVELS:
        owner = np.zeros(count, int)
        owner[labels] = merging.join_basins(scene.arcs, arc_levels <= level)[1]
        table = adjacency.sum_rows(regions, owner)
        areas = table.sum(1, keepdims=True) / len(scene.ground_truth)
        best = (table / (areas + segment_areas - table)).max(0)
        scores.append(best @ segment_areas / scene.arcs.regions.size)
    return np.array(scores)


def centered(weights: tuple[float, ...], curve: np.ndarray) -> tuple[float, ...]:
    """With the bias that brings the peak of that curve of coverings to the default threshold."""
    peak = LEVELS[2 + np.convolve(curve, [1, 2, 3, 2, 1], "valid").argmax()]
    levels = np.array([peak, defaults.THRESHOLD])
    found, wanted = logit((levels - defaults.FINE_LEVEL) / (1 - defaults.FINE_LEVEL))
    return *weights[:-1], round(float(weights[-1] + wanted - found), 3)


def fit_weights(prefix: str, embedding: evidence.Embedding, scenes: list[Scene]) -> None:
    """Print the weights of the mix and of the merges that go with the scenes' evidence."""
    mix = fit_mix(scenes)
    regions = [pipeline.merge_by_borders(scene.arcs, scene.sample, mix) for scene in scenes]
    pairs = list(zip(scenes, regions, strict=True))
    network = merging.border_model((1, 0))
    examples = [merge_examples(x, scene.ground_truth, network, terms=True) for scene, x in pairs]
    weights = logistic(examples, signed=True)

    model = merging.border_model(weights)
    curve = sum(coverings(scene, coarse.levels(model)) for scene, coarse in pairs)
    curve /= sum(len(scene.ground_truth) for scene in scenes)
    print(f"{prefix}MIXES[{embedding!r}] = {mix}")
    print(f"{prefix}MERGES[{embedding!r}] = {centered(weights, curve)}")
    print(f"# It covers {curve.max():.3f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    stages = ["cues", "context", "merge", "weights"]
    parser.add_argument("--start", choices=stages, default="cues", help="keep the earlier stages")
    parser.add_argument("--backbone", help="also fit the BACKBONE weights, for this one")
    arguments = parser.parse_args()
    stages = stages[stages.index(arguments.start) :]
    photographs = list(bsds(arguments.data, "train"))

    if "cues" in stages:
        fit_cues(photographs)
    extra = damaged(photographs) if "merge" in stages else ()
    scenes = [scene_of(*pair) for pair in (*photographs, *extra)]
    if "context" in stages:
        hierarchy_networks.fit_context([[*x.sample.planes, crack_targets(x)] for x in scenes])
    scenes = [with_context(scene) for scene in scenes]
    if "merge" in stages:
        fit_merge_network(scenes)

    # The tokens are dear, and their few weights need fewer pictures.
    images = [as_scaled("image", image) for image, _ in photographs[::2]]
    tokens = [tokens_of(arguments.backbone, image) for image in images]
    for embedding in defaults.MIXES:
        embedded = [with_embedding(scene, embedding) for scene in scenes[: len(photographs)]]
        fit_weights("", embedding, embedded)
        if arguments.backbone:
            pairs = zip(embedded[::2], tokens, strict=True)
            fit_weights("BACKBONE_", embedding, [with_evidence(x, tokens=y) for x, y in pairs])


if __name__ == "__main__":
    main()
