"""Boundary precision and recall, as the Berkeley benchmark counts them (Martin et al., 2004)."""

from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.image.raster import ImageLike
from gpuseg.metrics.pairs import Counts, Truth, paired

Array: TypeAlias = np.ndarray[Any, Any]

TOLERANCE = 0.0075


def boundary_f(prediction: ImageLike, truth: Truth, *, tolerance: float = TOLERANCE) -> float:
    """The F-measure of border pixels, matched one to one with each person's.

    A predicted pixel is right if it matches anybody's. Integer maps are labels, and bool maps are
    the borders themselves. `tolerance` is how far a match may be, as a share of the diagonal.
    """
    predicted, truths, valid = paired(prediction, truth)
    tolerance = checks.number("tolerance", tolerance)
    ours, *theirs = (borders_of(one, valid) for one in (predicted, *truths))
    return border_counts(ours, theirs, tolerance).f


def borders_of(values: Tensor, valid: Tensor | None = None) -> Array:
    """Thin lines. Of labels: the pixels whose lower right corner touches a border, and no gap."""
    from skimage.morphology import thin

    if values.ndim != 2:
        raise InputError(f"boundaries are scored on one picture (H,W); got {tuple(values.shape)}")
    known = np.ones(values.shape, bool) if valid is None else valid.numpy()
    if values.dtype == torch.bool:
        return thin(values.numpy() & known)
    return thin(_changes(values.numpy()) & known & ~_changes(known))


def _changes(values: Array) -> Array:
    labels = np.pad(values, ((0, 1), (0, 1)), mode="edge")
    here = labels[:-1, :-1]
    return (here != labels[1:, :-1]) | (here != labels[:-1, 1:]) | (here != labels[1:, 1:])


def border_counts(ours: Array, theirs: list[Array], tolerance: float = TOLERANCE) -> Counts:
    reach, points = tolerance * np.hypot(*ours.shape), np.argwhere(ours)
    matched = [_matched(points, np.argwhere(one), reach) for one in theirs]
    return Counts(
        sum(map(len, matched)),
        sum(int(one.sum()) for one in theirs),
        len(np.unique(np.concatenate(matched))),
        len(points),
    )


def _matched(ours: Array, theirs: Array, reach: float) -> Array:
    """Those of `ours` that a largest matching of least total distance uses."""
    from scipy import sparse, spatial
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    if not len(ours) or not len(theirs):
        return np.zeros(0, int)
    near = spatial.KDTree(theirs).sparse_distance_matrix(
        spatial.KDTree(ours), reach, output_type="ndarray"
    )
    # Whole costs, as the solver can cycle on nearly equal fractions. Staying single costs far more.
    costs = sparse.coo_array(
        ((100 * near["v"]).round() + 1, (near["i"], near["j"])), (len(theirs), len(ours))
    )
    alone = sparse.eye_array(len(theirs)) * round(10_000 * reach + 1)
    partners = min_weight_full_bipartite_matching(sparse.csr_matrix(sparse.hstack([costs, alone])))[
        1
    ]
    return partners[partners < len(ours)]
