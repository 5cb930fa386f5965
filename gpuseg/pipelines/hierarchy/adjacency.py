"""The region adjacency graph of the last merges, and the features of its pairs. On the CPU."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from gpuseg.backbones.backbone import Tokens
from gpuseg.ops.color import leading_components
from gpuseg.pipelines.hierarchy import cues, defaults
from gpuseg.pipelines.hierarchy.contours import source_indices
from gpuseg.pipelines.hierarchy.watershed import Array

# The columns of `RegionGraph.sums`. One table lets a merge add them all at once.
_COLOR_BINS = defaults.REGION_COLOR_BINS**2
_AREA = _COLOR_BINS + defaults.TEXTONS
_COLORS = slice(_COLOR_BINS)
_TEXTONS = slice(_COLOR_BINS, _AREA)
_HISTOGRAMS = slice(_AREA)
_MOMENTS = slice(_AREA, None)


@dataclass(frozen=True)
class RegionGraph:
    """Statistics of regions and their borders. All are sums, so a merge only adds them up.

    Attributes:
        borders: `(1 + evidence, R, R)`: each border's length, then its sums of the evidence.
        sums: A row for each region: its histograms of colour and of textons, its area, and the
            sums of its channels.
        token_products: `(layers, R, R)`: the inner products of the regions' sums of tokens.
        valid_area: The number of pixels that have data.
    """

    borders: Array
    sums: Array
    token_products: Array | None
    valid_area: int

    @property
    def lengths(self) -> Array:
        """`(R, R)`: the length of the border between each two regions."""
        return self.borders[0]

    def copy(self) -> "RegionGraph":
        products = None if self.token_products is None else self.token_products.copy()
        return replace(
            self, borders=self.borders.copy(), sums=self.sums.copy(), token_products=products
        )

    def merge(self, survivor: int, absorbed: int) -> None:
        """Add one region to another, in place. The absorbed one is left with no borders."""
        self.sums[survivor] += self.sums[absorbed]
        if self.token_products is not None:
            self.token_products[:, survivor] += self.token_products[:, absorbed]
            self.token_products[:, :, survivor] += self.token_products[:, :, absorbed]
        borders = self.borders
        joint = borders[:, survivor] + borders[:, absorbed]
        borders[:, survivor] = borders[:, :, survivor] = joint
        borders[:, absorbed] = borders[:, :, absorbed] = 0
        borders[:, survivor, survivor] = 0

    def pair_features(self, first: Array, second: Array) -> Array:
        """One row for each pair of adjacent regions, in the order of `defaults.MERGES`."""
        areas = self.sums[:, _AREA]
        first_means = self.sums[first] / areas[first, None]
        second_means = self.sums[second] / areas[second, None]
        root_change = np.sqrt(first_means[:, _HISTOGRAMS]) - np.sqrt(second_means[:, _HISTOGRAMS])
        hellinger_terms = root_change**2
        mean_distance = np.linalg.norm((first_means - second_means)[:, _MOMENTS], axis=1)

        length, odds, rate, *token_rates = self.borders[:, first, second]
        perimeters = self.lengths.sum(1)
        smaller, larger = np.sort([areas[first], areas[second]], 0)
        columns = [
            odds / length,
            rate / length,
            np.sqrt(hellinger_terms[:, _COLORS].sum(1)),
            np.sqrt(hellinger_terms[:, _TEXTONS].sum(1)),
            np.sqrt(mean_distance),
            np.log(smaller / self.valid_area),
            np.log(larger / self.valid_area),
            length / np.minimum(perimeters[first], perimeters[second]),
            np.log(length / np.sqrt(smaller)),
        ]
        if self.token_products is not None:
            distances = _cosine_distances(self.token_products, first, second)
            columns.extend(token_rate / length for token_rate in token_rates)
            columns.extend(np.sqrt(distances))
            columns.extend(distances[-2:])  # The two deepest layers also count without the root.
        return np.stack(columns, 1)


def _cosine_distances(products: Array, first: Array, second: Array) -> Array:
    """`(layers, pairs)`, from the inner products of the regions' tokens."""
    norms = np.sqrt(products[:, first, first] * products[:, second, second])
    return (1 - products[:, first, second] / (norms + 1e-12)).clip(0)


def border_sums(ends: Array, lengths: Array, evidence: Array, count: int) -> Array:
    """`RegionGraph.borders`, from arcs with those `ends`, `lengths` and means of the `evidence`."""
    borders = np.zeros((1 + len(evidence), count, count))
    for table, arc_sums in zip(borders, (lengths, *(evidence * lengths)), strict=True):
        np.add.at(table, tuple(ends), arc_sums)
        table += table.T.copy()
    return borders


def region_sums(labels: Array, count: int, features: Tensor, textons: Tensor) -> Array:
    """`RegionGraph.sums` of one sample. Its `textons` are at half the size."""
    height, width = labels.shape
    regions = labels.ravel().astype(np.int64)

    def histogram(bins: Tensor, size: int) -> Array:
        cells = regions * size + bins.flatten().numpy(force=True)
        return np.bincount(cells, minlength=count * size).reshape(count, size)

    colors = leading_components(features, 3)
    full_textons = textons.repeat_interleave(2, 1).repeat_interleave(2, 2)[:, :height, :width]
    channels = colors[0].flatten(1).numpy(force=True)
    columns = [
        histogram(_color_bins(colors), _COLOR_BINS),
        histogram(full_textons, defaults.TEXTONS),
        np.bincount(regions),
        *(np.bincount(regions, channel) for channel in channels),
    ]
    return np.column_stack(columns)


def _color_bins(colors: Tensor) -> Tensor:
    """Each pixel's bin of chroma, or in a grey picture its bin of lightness."""
    bins = defaults.REGION_COLOR_BINS
    lightness, chroma = cues.lightness_and_chroma(colors)
    if chroma.flatten(2).std(2, correction=0).max() < defaults.GREY_CHROMA:
        return (lightness.clamp(0, 1) * bins).long()
    row, column = (cues.stretch_chroma(chroma)[0] * bins).long().clamp(max=bins - 1)
    return row * bins + column


def token_products(labels: Array, count: int, tokens: Tokens) -> Array:
    """`RegionGraph.token_products` of one sample, whose tokens are centred first."""
    grid = tokens.share.shape[2:]
    y, x = source_indices(labels.shape, grid)
    cells = labels * grid.numel() + y[:, None] * grid[1] + x
    counts = np.bincount(cells.ravel(), minlength=count * grid.numel()).reshape(count, -1)
    overlaps = torch.from_numpy(counts).to(tokens.share)
    # A cell that a region only touches describes its neighbour, so it counts for less.
    weights = overlaps * (overlaps / overlaps.sum(0).clamp(min=1))

    products = []
    for layer in tokens.layers:
        centered = layer - layer.mean((2, 3), keepdim=True)
        sums = weights @ centered[0].flatten(1).T
        products.append((sums @ sums.T).double().numpy(force=True))
    return np.stack(products)
