"""From oriented boundary strength to an ultrametric contour map, through higra, on the CPU."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]

# Added for each step in rank, so that no two merges tie in float32.
_TIE = 2e-7
_SIZE_POWER = 0.15
# Stronger than any border, whatever its discount.
_NEVER = 1e3


def _basins(relief: Array) -> Array:
    """The watershed cut: each pixel joins its lowest neighbour. Flat, numbered from 0."""
    width, index = relief.shape[1], np.arange(relief.size)
    padded = np.pad(relief, 1, constant_values=np.inf)
    lowest, steps = np.full(relief.shape, np.inf, relief.dtype), np.zeros(relief.shape, np.int32)
    beside = padded[:-2, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:], padded[2:, 1:-1]
    for values, step in zip(beside, (-width, -1, 1, width), strict=True):
        steps += (values < lowest) * (step - steps)
        np.minimum(lowest, values, out=lowest)
    parents = index + steps.ravel()
    # The two lowest pixels of a basin point at each other.
    is_root = (parents[parents] == index) & (index <= parents)
    parents[is_root] = index[is_root]
    while not is_root[parents].all():
        parents = parents[parents]
    return (is_root.cumsum() - 1)[parents]


class Arcs(NamedTuple):
    """A watershed's regions and the arcs between them.

    A crack lies between two adjacent pixels. `cracks` numbers those on arcs, among the cracks
    to the right of each pixel followed by those below each. An arc is `closed` if it runs along a
    gap in the data, across which nothing merges.
    """

    regions: Array
    ends: Array
    cracks: Array
    pixels: Array
    arc: Array
    lengths: Array
    angles: Array
    closed: Array

    @classmethod
    def of(cls, relief: Array, pieces: Array | None = None) -> "Arcs":
        """`pieces` numbers the parts that gaps leave. All gaps together become region 0."""
        regions = _basins(relief)
        if pieces is not None and pieces.min() < pieces.max():
            from skimage.measure import label

            codes = (regions.reshape(relief.shape) * pieces.max() + pieces) * (pieces > 0)
            regions = label(codes, connectivity=1).ravel() - int(pieces.min() > 0)

        grid, width = regions.reshape(relief.shape), relief.shape[1]
        right, down = (
            np.flatnonzero(grid[:, :-1] != grid[:, 1:]),
            np.flatnonzero(grid[:-1] != grid[1:]),
        )
        cracks, left = (
            np.concatenate([right, down + grid[:, 1:].size]),
            right + right // max(width - 1, 1),
        )
        pairs = np.hstack([[left, left + 1], [down, down + width]])
        first, second = regions[pairs]
        keys = np.minimum(first, second) * relief.size + np.maximum(first, second)
        keys, arc, lengths = np.unique(keys, return_inverse=True, return_counts=True)
        # An arc's normal is the sum of its cracks' normals, each pointing into the same region.
        sign, is_down = np.sign(second - first), cracks >= grid[:, 1:].size
        angles = np.arctan2(np.bincount(arc, sign * is_down), np.bincount(arc, sign * ~is_down))
        ends = np.stack(np.divmod(keys, relief.size))
        closed = np.zeros(len(keys), bool)
        if pieces is not None:
            closed[arc] = np.not_equal(*pieces.ravel()[pairs])
        return cls(regions.reshape(relief.shape), ends, cracks, pairs, arc, lengths, angles, closed)

    def means(self, oriented: Array) -> Array:
        """The oriented watershed transform: each arc's mean strength in its own direction."""
        planes = oriented.reshape(len(oriented), -1)
        direction = np.round(self.angles / np.pi * len(planes)).astype(int) % len(planes)
        return (
            np.bincount(self.arc, planes[direction[self.arc], self.pixels].mean(0)) / self.lengths
        )

    def saliency(self, strengths: Array) -> Array:
        """The level at which each arc vanishes. No two merges share a level.

        Regions merge in order of their common border's mean strength. That strength is then
        discounted by the smaller region's share of the picture.
        """
        import higra

        if len(strengths) == 0:
            return strengths
        strengths = np.where(self.closed, _NEVER, strengths)
        areas = np.bincount(self.regions.ravel()).astype(float)
        graph = higra.UndirectedGraph(len(areas))
        graph.add_edges(*self.ends)
        tree, levels = higra.binary_partition_tree_average_linkage(
            graph, strengths, self.lengths.astype(float)
        )
        sizes = higra.accumulate_sequential(tree, areas, higra.Accumulators.sum)
        smaller = higra.accumulate_parallel(tree, sizes, higra.Accumulators.min)
        large = 0.05 * areas.sum()
        levels = levels * (np.minimum(smaller, large) / large) ** _SIZE_POWER
        # The root spreads the levels that matter over more of 0–1.
        weights = np.sqrt(levels[tree.lowest_common_ancestor(*self.ends)])
        weights += _TIE * (1 + np.lexsort((strengths, weights)).argsort())
        tree, levels = higra.bpt_canonical(graph, weights / (1 + _TIE * len(weights)))
        return levels[tree.lowest_common_ancestor(*self.ends)]

    def contour_map(self, levels: Array, shape: tuple[int, ...]) -> Array:
        """`(2H + 1, 2W + 1)` for a picture of `shape`, which may be larger than the watershed."""
        height, width = self.regions.shape
        flat = np.zeros(2 * height * width - height - width, np.float32)
        flat[self.cracks] = levels[self.arc]
        right, down = np.split(flat, [height * (width - 1)])
        right = np.pad(right.reshape(height, width - 1), ((0, 0), (0, 1)))
        down = np.pad(down.reshape(height - 1, width), ((0, 1), (0, 0)))
        y, x = (
            np.arange(many) * few // many for many, few in zip(shape, (height, width), strict=True)
        )

        ucm = np.zeros((2 * shape[0] + 1, 2 * shape[1] + 1), np.float32)
        ucm[1::2, 2:-1:2] = right[y][:, x[:-1]] * np.diff(x)
        ucm[2:-1:2, 1::2] = down[y[:-1]][:, x] * np.diff(y)[:, None]
        corners, upright, level = ucm[::2, ::2], ucm[1::2, ::2], ucm[::2, 1::2]
        for end in (slice(None, -1), slice(1, None)):
            np.maximum(corners[end], upright, out=corners[end])
            np.maximum(corners[:, end], level, out=corners[:, end])
        return ucm
