"""The last merges of a hierarchy, scored by whole regions as well as by their borders. On the CPU."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from gpuseg.pipelines.hierarchy import adjacency, defaults
from gpuseg.pipelines.hierarchy.adjacency import RegionGraph
from gpuseg.pipelines.hierarchy.evidence import Evidence
from gpuseg.pipelines.hierarchy.watershed import Arcs, Array

# Takes a row of features for each pair of regions, and the numbers of the pairs' first and second
# regions. Returns the probability of a border between each pair.
BorderModel: TypeAlias = Callable[[Array, Array, Array], Array]
# Takes the number of the region that survives a merge, and of the one that it absorbs.
MergeCallback: TypeAlias = Callable[[int, int], None]

# Each merge is at least this far above the last, so that no two share a level.
_LEVEL_STEP = 1e-6
# The level of a merge across a certain border. 1 is for the borders of missing data.
_TOP_LEVEL = 0.999


def logistic_model(weights: tuple[float, ...]) -> BorderModel:
    """The last of `weights` is the bias. Features past the others do not count."""
    *slopes, bias = weights

    def probabilities(features: Array, first: Array, second: Array) -> Array:
        log_odds = features[:, : len(slopes)] @ slopes + bias
        return 0.5 + 0.5 * np.tanh(log_odds / 2)

    return probabilities


def border_only_weights(mix: tuple[float, ...]) -> tuple[float, ...]:
    """Merge weights that see only the border, as `mix` does, and the size of the smaller region."""
    odds, rate, *_, bias = mix
    appearance = 0, 0, 0
    sizes = defaults.BORDER_ONLY_SIZE_WEIGHT, 0
    outline = 0, 0
    return odds, rate, *appearance, *sizes, *outline, bias + defaults.BORDER_ONLY_BIAS


class CoarseRegions:
    """The largest regions of a first hierarchy, which are to be merged again.

    Args:
        arcs: One sample's watershed.
        first_levels: Each arc's level in the first hierarchy.
        arc_evidence: A row for each kind of evidence, with its mean along each arc.
        sample: What is known of the sample's pixels.

    Attributes:
        labels: `(H, W)`: each pixel's region.
    """

    def __init__(
        self, arcs: Arcs, first_levels: Array, arc_evidence: Array, sample: Evidence
    ) -> None:
        cut_level = _level_for_regions(first_levels[~arcs.closed], defaults.COARSE_REGIONS)
        is_inner = first_levels <= cut_level
        count, region_of_basin = _join_basins(arcs, is_inner)
        self.labels = region_of_basin[arcs.regions]

        self._fine_levels = defaults.FINE_LEVEL * first_levels / max(cut_level, 1e-9)
        self._is_closed = arcs.closed
        self._is_outer = is_outer = ~is_inner
        self._ends = region_of_basin[arcs.ends[:, is_outer]]

        open_lengths = np.where(arcs.closed, 0, arcs.lengths)[is_outer]
        borders = adjacency.border_sums(self._ends, open_lengths, arc_evidence[:, is_outer], count)
        sums = adjacency.region_sums(self.labels, count, sample.features, sample.textons)
        products = None
        if sample.tokens is not None:
            products = adjacency.token_products(self.labels, count, sample.tokens)
        self._graph = RegionGraph(borders, sums, products, sample.valid_area)

    def levels(self, model: BorderModel, on_merge: MergeCallback | None = None) -> Array:
        """Each arc's level in 0–1. Arcs within a region stay in the order of the first hierarchy."""
        pair_levels = _merge_greedily(self._graph.copy(), model, on_merge)
        span = _TOP_LEVEL - defaults.FINE_LEVEL
        levels = self._fine_levels.copy()
        levels[self._is_outer] = defaults.FINE_LEVEL + span * pair_levels[tuple(self._ends)]
        return np.where(self._is_closed, 1, levels)


def _level_for_regions(arc_levels: Array, count: int) -> float:
    """The level at which a hierarchy has `count` regions, or 0 if it never has so many."""
    levels = np.unique(arc_levels)
    if len(levels) < count:
        return 0
    return levels[-count]


def _join_basins(arcs: Arcs, is_removed: Array) -> tuple[int, Array]:
    """The number of regions that are left without those arcs, and the region of each basin."""
    from scipy.sparse import coo_array, csgraph

    basins = arcs.regions.max() + 1
    links = coo_array((np.ones(is_removed.sum()), arcs.ends[:, is_removed]), (basins, basins))
    return csgraph.connected_components(links, directed=False)


def _merge_greedily(
    graph: RegionGraph, model: BorderModel, on_merge: MergeCallback | None
) -> Array:
    """Merge across the least likely border each time. Returns `(R, R)`: the level of each pair."""
    count = len(graph.sums)
    probabilities = np.full((count, count), np.inf)
    pair_levels = np.zeros((count, count))
    owner = np.arange(count)
    level = 0.0
    # The pairs that need a score: all at first, and then those of the region that has just grown.
    first, second = np.nonzero(np.triu(graph.lengths))
    for _ in range(count - 1):
        scores = model(graph.pair_features(first, second), first, second)
        probabilities[first, second] = probabilities[second, first] = scores
        survivor, absorbed = divmod(int(probabilities.argmin()), count)
        weakest = probabilities[survivor, absorbed]
        if weakest == np.inf:  # Missing data separates all the regions that are left.
            break

        level = max(level, weakest) + _LEVEL_STEP
        pair_levels[np.ix_(owner == survivor, owner == absorbed)] = level
        owner[owner == absorbed] = survivor
        graph.merge(survivor, absorbed)
        probabilities[absorbed] = probabilities[:, absorbed] = np.inf
        if on_merge is not None:
            on_merge(survivor, absorbed)

        second = np.flatnonzero(graph.lengths[survivor])
        first = np.full_like(second, survivor)
    return pair_levels + pair_levels.T
