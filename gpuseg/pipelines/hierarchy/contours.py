"""From the strengths of arcs to an ultrametric contour map, through higra, on the CPU."""

import numpy as np

from gpuseg.pipelines.hierarchy import defaults
from gpuseg.pipelines.hierarchy.watershed import Arcs, Array

# Added for each step in rank, so that no two merges share a level in float32.
_RANK_STEP = 2e-7
# Stronger than any border, whatever its discount.
_CLOSED_STRENGTH = 1e3


def saliency(arcs: Arcs, strengths: Array) -> Array:
    """The level at which each arc vanishes. No two merges share a level.

    Regions merge in order of their common border's mean strength. That strength is then
    discounted by the smaller region's share of the picture.
    """
    import higra

    if len(strengths) == 0:
        return strengths
    strengths = np.where(arcs.closed, _CLOSED_STRENGTH, strengths)
    areas = np.bincount(arcs.regions.ravel()).astype(float)
    graph = higra.UndirectedGraph(len(areas))
    graph.add_edges(*arcs.ends)
    lengths = arcs.lengths.astype(float)
    tree, linkages = higra.binary_partition_tree_average_linkage(graph, strengths, lengths)

    sizes = higra.accumulate_sequential(tree, areas, higra.Accumulators.sum)
    smaller_sizes = higra.accumulate_parallel(tree, sizes, higra.Accumulators.min)
    large = defaults.LARGE_REGION_SHARE * areas.sum()
    discounts = (np.minimum(smaller_sizes, large) / large) ** defaults.SIZE_DISCOUNT_POWER
    # The root spreads the levels that matter over more of 0–1.
    weights = np.sqrt((linkages * discounts)[tree.lowest_common_ancestor(*arcs.ends)])

    # The discount breaks the order of the merges, so the tree is built again.
    ranks = 1 + np.lexsort((strengths, weights)).argsort()
    weights += _RANK_STEP * ranks
    final_tree, levels = higra.bpt_canonical(graph, weights / (1 + _RANK_STEP * len(weights)))
    return levels[final_tree.lowest_common_ancestor(*arcs.ends)]


def contour_map(arcs: Arcs, levels: Array, shape: tuple[int, ...]) -> Array:
    """`(2H + 1, 2W + 1)` for a picture of `shape`, which may be larger than the watershed."""
    height, width = shape
    right, below = _crack_levels(arcs, levels)
    y, x = source_indices(shape, arcs.regions.shape)

    ucm = np.zeros((2 * height + 1, 2 * width + 1), np.float32)
    # Two pixels have a crack between them only where they come from different watershed pixels.
    ucm[1::2, 2:-1:2] = right[y][:, x[:-1]] * np.diff(x)
    ucm[2:-1:2, 1::2] = below[y[:-1]][:, x] * np.diff(y)[:, None]

    # A corner takes the highest of the four cracks that meet in it.
    corners = ucm[::2, ::2]
    vertical = ucm[1::2, ::2]
    horizontal = ucm[::2, 1::2]
    for end in (slice(None, -1), slice(1, None)):
        np.maximum(corners[end], vertical, out=corners[end])
        np.maximum(corners[:, end], horizontal, out=corners[:, end])
    return ucm


def source_indices(fine: tuple[int, ...], coarse: tuple[int, ...]) -> tuple[Array, Array]:
    """For each row and each column of a `fine` grid, the one of a `coarse` grid that it lies in."""
    height, width = fine
    coarse_height, coarse_width = coarse
    return np.arange(height) * coarse_height // height, np.arange(width) * coarse_width // width


def _crack_levels(arcs: Arcs, levels: Array) -> tuple[Array, Array]:
    """Two of `(H, W)`: the level of the crack to the right of each pixel, and of that below it."""
    height, width = arcs.regions.shape
    right_count = height * (width - 1)
    below_count = (height - 1) * width
    flat = np.zeros(right_count + below_count, np.float32)
    flat[arcs.cracks] = levels[arcs.arc]
    right = flat[:right_count].reshape(height, width - 1)
    below = flat[right_count:].reshape(height - 1, width)
    return np.pad(right, ((0, 0), (0, 1))), np.pad(below, ((0, 1), (0, 0)))
