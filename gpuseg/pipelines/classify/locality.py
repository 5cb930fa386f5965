"""Whether classes lie in compact regions round their marks, and the prior that favours them there."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpuseg.core.tensors import Array, per_sample_view
from gpuseg.ops import nodata, resize
from gpuseg.ops.tiles import Tile
from gpuseg.pipelines.classify import defaults, ridge
from gpuseg.pipelines.classify.examples import Examples, table
from gpuseg.pipelines.classify.extraction import Extractor
from gpuseg.pipelines.classify.group import Group
from gpuseg.pipelines.classify.pictures import Pictures
from gpuseg.runtime.deterministic import median


class Compactness(NamedTuple):
    """One number a sample: 0 among scattered things, and 1 for compact regions."""

    on_host: Array
    on_device: Tensor

    @property
    def is_zero(self) -> bool:
        return not self.on_host.any()


def measure_compactness(group: Group, extractor: Extractor, examples: Examples) -> Compactness:
    """How well the nearest mark agrees with appearance, at random pixels that are near some mark."""
    pictures = group.pictures
    counts = [defaults.COMPACTNESS_PROBES] * len(pictures.raw)
    probes = table(examples.random_places(counts, pictures.pixel_count), examples.places)
    if pictures.valid is not None:
        probes = nodata.ValidPlaces(pictures.valid)[probes]

    by_appearance = _class_by_appearance(extractor, examples, probes)
    distance, by_distance = _distances_at(group, probes).min(2)
    is_near = distance <= median(distance, 1, keepdim=True)
    samples = torch.stack([by_appearance, by_distance, is_near], 1).cpu().numpy()
    kappas = [
        _cohens_kappa(first[near > 0], second[near > 0], len(group.classes))
        for first, second, near in samples
    ]
    numbers = defaults.LEARNING
    span = max(numbers.compact_kappa - numbers.scattered_kappa, 1e-6)
    shares = ((np.array(kappas) - numbers.scattered_kappa) / span).clip(0, 1)
    return Compactness(shares, torch.from_numpy(shares).to(pictures.like))


def choose_locality(pictures: Pictures, compactness: Compactness) -> Tensor | float:
    """The power of distance in each sample's `spatial_prior`."""
    if compactness.is_zero:
        return 0.0
    power = defaults.LOCALITY
    if pictures.tokens is not None:
        power *= defaults.BACKBONE_LOCALITY
    return per_sample_view(power * compactness.on_device, pictures.raw)


def spatial_prior(group: Group, locality: Tensor | float, tile: Tile) -> Tensor | float:
    """A factor on each class that falls with a power of the distance from its marks."""
    if not isinstance(locality, Tensor) and locality == 0:
        return 1.0
    distances = resize.linear_window(group.distances, group.pictures.grid.shape, tile.wide[1:])
    distances = distances + defaults.DISTANCE_OFFSET
    return (distances.amin(1, keepdim=True) / distances) ** locality + defaults.PRIOR_FLOOR


def _class_by_appearance(extractor: Extractor, examples: Examples, probes: Tensor) -> Tensor:
    count = examples.places.shape[1]
    features = extractor.features_at(torch.cat([examples.places, probes], 1))
    if extractor.pictures.own_features is not None:
        # The caller's features may come in any units.
        deviation = features[:, count:].std(1, keepdim=True, correction=0)
        features = features / deviation.clamp(min=1e-12)
    return ridge.predict(features[:, :count], examples.targets, features[:, count:])


def _distances_at(group: Group, places: Tensor) -> Tensor:
    """`(B, N, K)`, from the coarse cell that holds each place."""
    shape = group.pictures.grid.shape
    axes = zip(torch.unravel_index(places, shape), group.distances.shape[2:], shape, strict=True)
    cell = [coordinate * cells // length for coordinate, cells, length in axes]
    samples = torch.arange(len(places), device=places.device)[:, None]
    return group.distances.movedim(1, -1)[samples, *cell]


def _cohens_kappa(first: Array, second: Array, class_count: int) -> float:
    first_shares = np.bincount(first, minlength=class_count) / len(first)
    second_shares = np.bincount(second, minlength=class_count) / len(second)
    chance = float(first_shares @ second_shares)
    return (float(np.mean(first == second)) - chance) / max(1 - chance, 1e-6)
