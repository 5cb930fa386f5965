"""The region adjacency graph of the last merges, and the features of its pairs. On the CPU."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpuseg.backbones.backbone import Tokens
from gpuseg.ops.color import leading_components
from gpuseg.pipelines.hierarchy import cues, defaults
from gpuseg.pipelines.hierarchy.contours import source_indices
from gpuseg.pipelines.hierarchy.watershed import Arcs, Array

# The columns of `RegionGraph.sums`. One table lets a merge add them all at once.
_HISTOGRAM_STARTS = np.cumsum([0, defaults.REGION_COLOR_BINS**2, defaults.TEXTONS])
_AREA = int(_HISTOGRAM_STARTS[-1]) + defaults.LIGHTNESS_BINS
_HISTOGRAMS = slice(_AREA)
_COLORS = slice(_AREA + 1, _AREA + 4)
_SQUARED_COLORS = slice(_AREA + 4, _AREA + 7)
_TEXTURE = slice(_AREA + 7, None)


class PairFeatures(NamedTuple):
    """A row for each pair of adjacent regions.

    Attributes:
        ends: `(2, pairs)`: the two regions.
        appearance: The input of `networks.merge_odds`.
        evidence: The terms that `defaults.MERGES` weighs after that network's answer.
    """

    ends: Array
    appearance: Array
    evidence: Array


@dataclass(frozen=True)
class RegionGraph:
    """Statistics of regions and their borders. All are sums, so a merge only adds them up.

    Attributes:
        ends: `(2, borders)`: the two regions of each border.
        cues: A row for each border: its length, then its sums of the cue planes.
        evidence: A row for each border: its sums of the log-odds, of the embedding's rate and of
            any tokens' rates.
        sums: A row for each region: its histograms of chroma, textons and lightness, its area, and
            the sums of its colours, their squares and its texture planes.
        token_products: `(layers, R, R)`: the inner products of the regions' sums of tokens.
        valid_area: The number of pixels that have data.
    """

    ends: Array
    cues: Array
    evidence: Array
    sums: Array
    token_products: Array | None
    valid_area: int

    def merged(self, borders: Array) -> tuple["RegionGraph", Array]:
        """Without those borders, which share no region; and each border's new number, or −1."""
        survivors, absorbed = self.ends[:, borders]
        sums = self.sums.copy()
        sums[survivors] += sums[absorbed]
        products = self.token_products
        if products is not None:
            products = products.copy()
            products[:, survivors] += products[:, absorbed]
            products[:, :, survivors] += products[:, :, absorbed]

        owner = np.arange(len(sums))
        owner[absorbed] = survivors
        ends, numbers = distinct_borders(owner[self.ends], len(sums))
        cue_sums = sum_rows(self.cues, numbers)
        evidence = sum_rows(self.evidence, numbers)
        return RegionGraph(ends, cue_sums, evidence, sums, products, self.valid_area), numbers

    def pair_features(self) -> PairFeatures:
        areas = self.sums[:, _AREA]
        first, second = self.ends
        ends = np.where(areas[first] <= areas[second], self.ends, self.ends[::-1])
        log_shares = np.log(areas[ends] / self.valid_area)
        lengths = self.cues[:, :1]
        odds, rate, *token_rates = (self.evidence / lengths).T

        appearance = [
            odds,
            *(self.cues[:, 1:] / lengths).T,
            *log_shares,
            *self._outlines(ends),
            *self._contents(ends),
        ]
        evidence = [odds, rate, log_shares[0], *token_rates]
        if self.token_products is not None:
            evidence.extend(np.sqrt(_cosine_distances(self.token_products, first, second)))
        return PairFeatures(self.ends, np.stack(appearance, 1), np.stack(evidence, 1))

    def _outlines(self, ends: Array) -> list[Array]:
        """How much of an outline each pair shares, and how strong each region's whole outline is."""
        lengths = self.cues[:, 0]
        perimeters = np.bincount(ends.ravel(), np.tile(lengths, 2))[ends]
        outline_odds = np.bincount(ends.ravel(), np.tile(self.evidence[:, 0], 2))[ends]
        return [
            lengths / perimeters.min(0),
            np.log(lengths / np.sqrt(self.sums[ends[0], _AREA])),
            *(outline_odds / perimeters),
        ]

    def _contents(self, ends: Array) -> list[Array]:
        """How unlike the two regions are, and how varied each is. The smaller comes first."""
        means = self.sums / self.sums[:, _AREA, None]
        smaller, larger = ends
        roots = np.sqrt(means[:, _HISTOGRAMS])
        hellinger_terms = (roots[smaller] - roots[larger]) ** 2
        colors = means[:, _COLORS]
        color_terms = (colors[smaller] - colors[larger]) ** 2
        deviations = np.sqrt((means[:, _SQUARED_COLORS] - colors**2).sum(1).clip(0))
        textures = means[:, _TEXTURE][ends]
        return [
            *np.sqrt(np.add.reduceat(hellinger_terms, _HISTOGRAM_STARTS, 1)).T,
            color_terms.sum(1) ** 0.25,
            color_terms[:, 0] ** 0.25,
            color_terms[:, 1:].sum(1) ** 0.25,
            *deviations[ends],
            *textures[0].T,
            *textures[1].T,
            *abs(textures[0] - textures[1]).T,
        ]


def _cosine_distances(products: Array, first: Array, second: Array) -> Array:
    """`(layers, pairs)`, from the inner products of the regions' tokens."""
    norms = np.sqrt(products[:, first, first] * products[:, second, second])
    return (1 - products[:, first, second] / (norms + 1e-12)).clip(0)


def distinct_borders(ends: Array, count: int) -> tuple[Array, Array]:
    """Each pair of different regions among `ends` once; and each one's number there, or −1."""
    is_border = ends[0] != ends[1]
    keys = ends.min(0).astype(np.int64) * count + ends.max(0)
    numbers = np.full(len(keys), -1)
    distinct, numbers[is_border] = np.unique(keys[is_border], return_inverse=True)
    return np.stack(np.divmod(distinct, count)), numbers


def sum_rows(rows: Array, groups: Array) -> Array:
    """The sum of each group's rows. Group −1 is left out."""
    width = rows.shape[1]
    cells = (groups[:, None] + 1) * width + np.arange(width)
    return np.bincount(cells.ravel(), rows.ravel(), width).reshape(-1, width)[1:]


def border_cues(arcs: Arcs, border_of_arc: Array, planes: list[Tensor]) -> Array:
    """`RegionGraph.cues` of one sample."""
    borders = border_of_arc[arcs.arc]
    on_border = borders >= 0
    y, x = np.divmod(arcs.pixels[:, on_border], arcs.regions.shape[1])
    levels = [planes[0][:, cues.COLOR_PLANES.stop :], *planes[1:]]
    columns = [np.ones((1, y.shape[1]))]
    for halvings, level in enumerate(levels, 1):
        columns.append(level[0].numpy(force=True)[:, y >> halvings, x >> halvings].mean(1))
    return sum_rows(np.concatenate(columns).T, borders[on_border])


def region_sums(
    labels: Array, count: int, features: Tensor, textons: Tensor, planes: Tensor
) -> Array:
    """`RegionGraph.sums` of one sample. Its `textons` and `planes` are at half the size."""
    height, width = labels.shape
    regions = labels.ravel().astype(np.int64)

    def doubled(half: Tensor) -> Tensor:
        return half.repeat_interleave(2, 1).repeat_interleave(2, 2)[:, :height, :width]

    def histogram(bins: Tensor, size: int) -> Array:
        cells = regions * size + bins.flatten().numpy(force=True)
        return np.bincount(cells, minlength=count * size).reshape(count, size)

    lightness, chroma = cues.lightness_and_chroma(leading_components(features, 3))
    colors = torch.cat([lightness, chroma], 1)[0]
    channels = torch.cat([colors, colors.square(), doubled(planes[0, cues.TEXTURE_PLANES])])
    columns = [
        histogram(_chroma_bins(chroma), defaults.REGION_COLOR_BINS**2),
        histogram(doubled(textons), defaults.TEXTONS),
        histogram(_bins(lightness, defaults.LIGHTNESS_BINS), defaults.LIGHTNESS_BINS),
        np.bincount(regions),
        *(np.bincount(regions, channel) for channel in channels.flatten(1).numpy(force=True)),
    ]
    return np.column_stack(columns)


def _chroma_bins(chroma: Tensor) -> Tensor:
    row, column = _bins(cues.stretch_chroma(chroma)[0], defaults.REGION_COLOR_BINS)
    return row * defaults.REGION_COLOR_BINS + column


def _bins(values: Tensor, count: int) -> Tensor:
    """The bin of each value, among `count` that divide 0–1."""
    return (values * count).long().clamp(0, count - 1)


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
