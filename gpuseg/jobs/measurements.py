"""The size, shape and brightness of each object, under the names of scikit-image's `regionprops`."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from gpuseg.core.tensors import Array


def measure_objects(
    labels: Array, image: Array, spacing: Sequence[float], valid: Array | None = None
) -> dict[str, Array]:
    """A column for each measure. `labels` run from 1, and `image` has channels before the same axes."""
    places = np.nonzero(labels > 0)
    owners = labels[places].astype(np.intp) - 1
    sizes = np.bincount(owners)

    def sums(values: Array) -> Array:
        return np.bincount(owners, values, len(sizes)).astype(float)

    positions = [index * step for index, step in zip(places, spacing, strict=True)]
    centroids = [sums(position) / sizes for position in positions]
    offsets = [x - centroid[owners] for x, centroid in zip(positions, centroids, strict=True)]
    moments = [
        sums(first * second) / sizes for first, second in itertools.product(offsets, offsets)
    ]
    covariances = np.stack(moments, 1).reshape(len(sizes), labels.ndim, labels.ndim)
    area = sizes * math.prod(spacing)
    totals = [sums(channel[places]) for channel in image]

    return {
        "label": np.arange(1, len(sizes) + 1),
        **{f"centroid-{axis}": centroid for axis, centroid in enumerate(centroids)},
        "area": area,
        "num_pixels": sizes,
        **_shape_columns(area, covariances),
        "touches_border": sums(_on_border(places, labels.shape, valid)) > 0,
        **{f"intensity_mean-{channel}": total / sizes for channel, total in enumerate(totals)},
        **{f"intensity_sum-{channel}": total for channel, total in enumerate(totals)},
    }


def _on_border(places: tuple[Array, ...], shape: tuple[int, ...], valid: Array | None) -> Array:
    """Which of `places` lie at the picture's edge, or beside missing data."""
    is_on_border = np.zeros(len(places[0]), bool)
    for axis, (index, length) in enumerate(zip(places, shape, strict=True)):
        is_on_border |= (index == 0) | (index == length - 1)
        if valid is None:
            continue
        for step in (-1, 1):
            beside = (*places[:axis], (index + step).clip(0, length - 1), *places[axis + 1 :])
            is_on_border |= ~valid[beside]
    return is_on_border


def _shape_columns(area: Array, covariances: Array) -> dict[str, Array]:
    """Of the disc or ball with that area, and of the ellipse or ellipsoid with those moments."""
    axes = covariances.shape[1]
    variances = np.linalg.eigvalsh(covariances).clip(min=0)
    least, most = variances[:, 0], variances[:, -1]
    # A solid ball of diameter d has the variance d² / (4 (axes + 2)) along any line.
    columns = {
        "equivalent_diameter_area": (2 * axes * area / math.pi) ** (1 / axes),
        "axis_major_length": np.sqrt(4 * (axes + 2) * most),
        "axis_minor_length": np.sqrt(4 * (axes + 2) * least),
    }
    if axes == 2:
        columns["eccentricity"] = np.sqrt((most - least) / np.where(most > 0, most, 1))
    return columns
