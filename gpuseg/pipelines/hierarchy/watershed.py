"""The oriented watershed: the smallest regions, and the arcs between them. On the CPU."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]


class Arcs(NamedTuple):
    """A watershed's regions and the arcs between them.

    A crack lies between two adjacent pixels. An arc is all the cracks between two regions.

    Attributes:
        regions: `(H, W)`, numbered from 0.
        ends: `(2, arcs)`: the two regions of each arc.
        cracks: The index of each crack on an arc, among the cracks to the right of each pixel
            followed by those below each.
        pixels: `(2, cracks)`: the flat indices of each crack's two pixels.
        arc: The arc of each crack.
        lengths: The number of cracks in each arc.
        angles: The direction of each arc's normal, in radians.
        closed: Whether an arc runs along missing data, across which nothing merges.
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
        """Flood `relief`. `pieces` numbers the components of the valid pixels, and is 0 elsewhere."""
        regions = _basins(relief)
        if pieces is not None and pieces.min() < pieces.max():
            regions = _split_by_pieces(regions, pieces)
        cracks, pixels, is_below = _cracks_between(regions)

        first, second = regions.ravel()[pixels]
        crack_keys = np.minimum(first, second) * relief.size + np.maximum(first, second)
        keys, arc, lengths = np.unique(crack_keys, return_inverse=True, return_counts=True)
        ends = np.stack(np.divmod(keys, relief.size))

        # An arc's normal is the sum of its cracks' normals, each pointing into the same region.
        sign = np.sign(second - first)
        normal_y = np.bincount(arc, np.where(is_below, sign, 0))
        normal_x = np.bincount(arc, np.where(is_below, 0, sign))
        angles = np.arctan2(normal_y, normal_x)

        closed = np.zeros(len(keys), bool)
        if pieces is not None:
            closed[arc] = np.not_equal(*pieces.ravel()[pixels])
        return cls(regions, ends, cracks, pixels, arc, lengths, angles, closed)

    def means(self, oriented: Array) -> Array:
        """The oriented watershed transform: each arc's mean strength in its own direction."""
        planes = oriented.reshape(len(oriented), -1)
        direction = np.round(self.angles / np.pi * len(planes)).astype(int) % len(planes)
        crack_strengths = planes[direction[self.arc], self.pixels].mean(0)
        return np.bincount(self.arc, crack_strengths) / self.lengths


def _basins(relief: Array) -> Array:
    """The watershed cut `(H, W)`: each pixel joins its lowest neighbour. Numbered from 0."""
    index = np.arange(relief.size)
    parents = index + _steps_to_lowest_neighbour(relief).ravel()
    # The two lowest pixels of a basin point at each other.
    is_root = (parents[parents] == index) & (index <= parents)
    parents[is_root] = index[is_root]
    while not is_root[parents].all():
        parents = parents[parents]
    root_numbers = is_root.cumsum() - 1
    return root_numbers[parents].reshape(relief.shape)


def _steps_to_lowest_neighbour(relief: Array) -> Array:
    """For each pixel, the step through the flattened picture to the lowest of its four neighbours."""
    width = relief.shape[1]
    padded = np.pad(relief, 1, constant_values=np.inf)
    neighbours = (
        (-width, padded[:-2, 1:-1]),
        (-1, padded[1:-1, :-2]),
        (1, padded[1:-1, 2:]),
        (width, padded[2:, 1:-1]),
    )
    lowest = np.full(relief.shape, np.inf, relief.dtype)
    steps = np.zeros(relief.shape, np.int32)
    for step, heights in neighbours:
        # This sets `steps` to `step` where the neighbour is lower, faster than a masked write.
        steps += (heights < lowest) * (step - steps)
        np.minimum(lowest, heights, out=lowest)
    return steps


def _split_by_pieces(regions: Array, pieces: Array) -> Array:
    """Regions that each lie within one of `pieces`. All missing data together becomes region 0."""
    from skimage.measure import label

    codes = np.where(pieces > 0, regions * pieces.max() + pieces, 0)
    labels = label(codes, connectivity=1)
    has_missing_data = pieces.min() == 0
    return labels if has_missing_data else labels - 1


def _cracks_between(regions: Array) -> tuple[Array, Array, Array]:
    """The `cracks` and `pixels` of `Arcs`, and whether each crack is below its first pixel."""
    height, width = regions.shape
    right = np.flatnonzero(regions[:, :-1] != regions[:, 1:])
    below = np.flatnonzero(regions[:-1] != regions[1:])
    right_count = height * (width - 1)
    cracks = np.concatenate([right, below + right_count])
    # A row has one crack fewer than it has pixels.
    left_pixels = right + right // max(width - 1, 1)
    pixels = np.hstack([[left_pixels, left_pixels + 1], [below, below + width]])
    return cracks, pixels, cracks >= right_count
