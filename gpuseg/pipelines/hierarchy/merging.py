"""The last merges of a hierarchy, scored by whole regions as well as by their borders. On the CPU."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from gpuseg.pipelines.hierarchy import adjacency, defaults, networks
from gpuseg.pipelines.hierarchy.adjacency import PairFeatures, RegionGraph
from gpuseg.pipelines.hierarchy.evidence import Evidence
from gpuseg.pipelines.hierarchy.watershed import Arcs, Array

# Returns the probability of a border between each pair of regions.
BorderModel: TypeAlias = Callable[[PairFeatures], Array]
# Takes the numbers of the regions that survive a round of merges, and of those that they absorb.
MergeCallback: TypeAlias = Callable[[Array, Array], None]

# Each merge is at least this far above the last, so that no two share a level.
_LEVEL_STEP = 1e-6
# The level of a merge across a certain border. 1 is for the borders of missing data.
_TOP_LEVEL = 0.999


def logistic(features: Array, weights: tuple[float, ...]) -> Array:
    """The last of `weights` is the bias. Features past the others do not count."""
    *slopes, bias = weights
    log_odds = features[:, : len(slopes)] @ slopes + bias
    return 0.5 + 0.5 * np.tanh(log_odds / 2)


def merge_terms(pairs: PairFeatures) -> Array:
    """What `defaults.MERGES` weighs: the merge network's log-odds, and then the other evidence."""
    odds = networks.merge_odds(pairs.appearance, networks.stored_weights("merge"))
    return np.column_stack([odds, pairs.evidence])


def border_model(weights: tuple[float, ...]) -> BorderModel:
    return lambda pairs: logistic(merge_terms(pairs), weights)


def border_only_weights(mix: tuple[float, ...]) -> tuple[float, ...]:
    """Merge weights that see only the border, as `mix` does, and the size of the smaller region."""
    odds, rate, *_, bias = mix
    return 0, odds, rate, defaults.BORDER_ONLY_SIZE_WEIGHT, bias + defaults.BORDER_ONLY_BIAS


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
        count, region_of_basin = join_basins(arcs, is_inner)
        self.labels = region_of_basin[arcs.regions]

        self._fine_levels = defaults.FINE_LEVEL * first_levels / max(cut_level, 1e-9)
        self._is_closed = arcs.closed

        ends = region_of_basin[arcs.ends]
        # An arc along missing data is no border to merge across, so it is given equal ends.
        ends[:, arcs.closed] = 0
        border_ends, self._border_of_arc = adjacency.distinct_borders(ends, count)
        products = None
        if sample.tokens is not None:
            products = adjacency.token_products(self.labels, count, sample.tokens)
        self._graph = RegionGraph(
            ends=border_ends,
            cues=adjacency.border_cues(arcs, self._border_of_arc, sample.planes),
            evidence=adjacency.sum_rows((arc_evidence * arcs.lengths).T, self._border_of_arc),
            sums=adjacency.region_sums(
                self.labels, count, sample.features, sample.textons, sample.planes[0]
            ),
            token_products=products,
            valid_area=sample.valid_area,
        )

    def levels(self, model: BorderModel, on_merge: MergeCallback | None = None) -> Array:
        """Each arc's level in 0–1. Arcs within a region stay in the order of the first hierarchy."""
        border_levels = _merge_in_rounds(self._graph, model, on_merge)
        span = _TOP_LEVEL - defaults.FINE_LEVEL
        is_outer = self._border_of_arc >= 0
        levels = self._fine_levels.copy()
        levels[is_outer] = defaults.FINE_LEVEL + span * border_levels[self._border_of_arc[is_outer]]
        return np.where(self._is_closed, 1, levels)


def _level_for_regions(arc_levels: Array, count: int) -> float:
    """The level at which a hierarchy has `count` regions, or 0 if it never has so many."""
    levels = np.unique(arc_levels)
    if len(levels) < count:
        return 0
    return levels[-count]


def join_basins(arcs: Arcs, is_removed: Array) -> tuple[int, Array]:
    """The number of regions that are left without those arcs, and the region of each basin."""
    from scipy.sparse import coo_array, csgraph

    basins = arcs.regions.max() + 1
    links = coo_array((np.ones(is_removed.sum()), arcs.ends[:, is_removed]), (basins, basins))
    return csgraph.connected_components(links, directed=False)


def _merge_in_rounds(
    graph: RegionGraph, model: BorderModel, on_merge: MergeCallback | None
) -> Array:
    """Merge across the least likely borders, and score the rest anew. Returns each border's level."""
    levels = np.zeros(len(graph.cues))
    # For each of the first borders, the one that it has become part of, or −1 once it is gone.
    current = np.arange(len(levels))
    level = 0.0
    while len(graph.cues):
        probabilities = model(graph.pair_features())
        chosen = _weakest_borders(graph.ends, probabilities)
        for border in chosen:
            level = max(level, probabilities[border]) + _LEVEL_STEP
            levels[current == border] = level
        if on_merge is not None:
            on_merge(*graph.ends[:, chosen])
        graph, numbers = graph.merged(chosen)
        current = np.where(current >= 0, np.append(numbers, -1)[current], -1)
    return levels


def _weakest_borders(ends: Array, probabilities: Array) -> Array:
    """Among the weakest borders, those that are the weakest of both their regions, in rising order."""
    region_count = len(np.unique(ends))
    count = max(1, int(defaults.ROUND_SHARE * region_count))
    candidates = probabilities.argsort(kind="stable")[:count]
    _, first_places = np.unique(ends[:, candidates].T, return_index=True)
    return candidates[np.bincount(first_places // 2, minlength=len(candidates)) == 2]
