"""From a mask to numbered objects, by a watershed on the host. Arrays have the axes of space alone."""

import math

import numpy as np
import torch

from gpuseg.core.tensors import Array
from gpuseg.ops.filters import gaussian
from gpuseg.ops.grid import Grid
from gpuseg.pipelines.instances import defaults


def usual_volume(radius: float, grid: Grid) -> float:
    """In pixels or voxels: that of a disc or a ball, as far as the picture has room for one."""
    sides = (min(max(2 * radius * x, 1), n) for x, n in zip(grid.scales, grid.shape, strict=True))
    return math.prod(sides) * (math.pi / 4 if len(grid.shape) == 2 else math.pi / 6)


def _without_holes(mask: Array, radius: float, grid: Grid) -> Array:
    """With the small ones filled, such as a nucleus's dark nucleoli."""
    from scipy import ndimage

    gaps, _ = ndimage.label(~mask)
    largest = defaults.LARGEST_HOLE * usual_volume(radius, grid) / math.pi
    is_filled = np.bincount(gaps.ravel()) < largest
    is_filled[0] = True
    return np.asarray(is_filled[gaps])


def distances_inside(mask: Array, grid: Grid) -> Array:
    """To the nearest pixel outside the mask. Objects go on past the picture's edge."""
    from scipy import ndimage

    if mask.all():
        return np.full(mask.shape, max(mask.shape), np.float32)
    steps = [1 / scale for scale in grid.scales]
    nearest = ndimage.distance_transform_edt(mask, steps, False, True)
    inside = np.nonzero(mask)
    offsets = [
        step * (x[inside] - own) for step, x, own in zip(steps, nearest, inside, strict=True)
    ]
    distances = np.zeros(mask.shape, np.float32)
    distances[inside] = np.sqrt(sum(offset**2 for offset in offsets))
    return distances


def mask_radius(mask: Array, grid: Grid) -> float:
    """The usual radius of the mask's objects: that of the widest circle in a piece, by area."""
    from scipy import ndimage

    pieces, count = ndimage.label(mask)
    owners = pieces[mask]
    widest = np.zeros(count + 1, np.float32)
    np.maximum.at(widest, owners, distances_inside(mask, grid)[mask])
    return float(np.median(widest[owners]))


def split(mask: Array, excess: Array, radius: float, grid: Grid) -> Array:
    """Labels with one object for each deep basin. `excess` is the brightness above the background.

    The mask's small holes count as part of it, and get labels too.
    """
    from scipy import ndimage
    from skimage.segmentation import watershed

    mask = _without_holes(mask, radius, grid)
    relief = _relief(mask, excess, radius, grid)
    seeds, count = ndimage.label(_is_minimum(relief) & mask)
    basins = watershed(relief, seeds, mask=mask)
    return np.asarray(_merged(basins, count, relief)[basins])


def _relief(mask: Array, excess: Array, radius: float, grid: Grid) -> Array:
    """Low in the middle of an object, and high at a waist or along a dark line."""

    def blurred(values: Array, width: float) -> torch.Tensor:
        batch = torch.from_numpy(values)[None, None]
        return gaussian(batch, width * radius, scales=grid.scales)[0, 0]

    distance = blurred(distances_inside(mask, grid), defaults.DISTANCE_BLUR)
    least = max(defaults.LEAST_BRIGHTNESS * float(excess[mask].mean()), 1e-6)
    brightness = blurred(excess, defaults.BRIGHTNESS_BLUR).clamp_(min=least)
    height = (
        distance.clamp_(min=1e-3).log_().add_(brightness.log_(), alpha=defaults.BRIGHTNESS_WEIGHT)
    )
    return np.where(mask, height.neg_().numpy(), np.float32(np.inf))


def _sides(axis: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Indices of the first and of the second pixel of each pair of neighbours along an axis."""
    lead = (slice(None),) * axis
    return (*lead, slice(None, -1)), (*lead, slice(1, None))


def _is_minimum(relief: Array) -> Array:
    is_minimum = np.ones(relief.shape, bool)
    for first, second in map(_sides, range(relief.ndim)):
        is_minimum[first] &= relief[first] <= relief[second]
        is_minimum[second] &= relief[second] <= relief[first]
    return is_minimum


def _merged(basins: Array, count: int, relief: Array) -> Array:
    """Each basin's object. From the lowest pass up, a shallow basin joins the one beyond its pass."""
    bottoms = np.full(count + 1, np.inf, relief.dtype)
    inside = basins > 0
    np.minimum.at(bottoms, basins[inside], relief[inside])
    bottom, parent = bottoms.tolist(), list(range(count + 1))

    def root(basin: int) -> int:
        while parent[basin] != basin:
            parent[basin] = parent[parent[basin]]
            basin = parent[basin]
        return basin

    for height, one, other in _passes(basins, count, relief):
        deep, shallow = sorted((root(one), root(other)), key=bottom.__getitem__)
        if height - bottom[shallow] < defaults.LEAST_DEPTH:
            parent[shallow] = deep
    return np.array(list(map(root, range(count + 1))), np.int32)


def _passes(basins: Array, count: int, relief: Array) -> list[tuple[float, int, int]]:
    """The lowest point between each two basins that touch, in rising order."""
    found = []
    for first, second in map(_sides, range(basins.ndim)):
        one, other = basins[first], basins[second]
        is_border = (one != other) & (one > 0) & (other > 0)
        heights = np.maximum(relief[first][is_border], relief[second][is_border])
        found.append((heights, one[is_border], other[is_border]))
    heights, one, other = map(np.concatenate, zip(*found, strict=True))
    order = heights.argsort(kind="stable")
    pairs = np.minimum(one, other).astype(np.int64) * (count + 1) + np.maximum(one, other)
    _, firsts = np.unique(pairs[order], return_index=True)
    lowest = order[np.sort(firsts)]
    return list(zip(*(x[lowest].tolist() for x in (heights, one, other)), strict=True))


def significant(labels: Array, excess: Array, noise: float) -> Array:
    """For each label, whether noise alone could not have made it."""
    inside = labels > 0
    owners = labels[inside]
    sums = np.bincount(owners, excess[inside], minlength=1)
    return np.asarray(
        sums > defaults.LEAST_SIGNIFICANCE * noise * np.sqrt(np.bincount(owners, minlength=1))
    )


def renumbered(labels: Array, min_size: float, is_kept: Array | bool) -> Array:
    """From 1, without the objects that are too small or are not kept."""
    sizes = np.bincount(labels[labels > 0], minlength=1)
    stays = (sizes >= max(min_size, 1)) & is_kept
    return np.asarray((stays * stays.cumsum())[labels])
