"""Boundary precision and recall, as the Berkeley benchmark counts them (Martin et al., 2004)."""

import numpy as np
import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.image.raster import ImageLike
from gpuseg.metrics.pairs import Counts, Truth, paired

# The benchmark's greatest distance of a match, as a share of the picture's diagonal.
TOLERANCE = 0.0075
# Costs are whole numbers, since the solver can cycle on nearly equal fractions.
_COST_PER_PIXEL = 100
# Leaving a pixel unmatched costs a hundred times as much as the longest match.
_UNMATCHED_COST_PER_PIXEL = 100 * _COST_PER_PIXEL


def boundary_f(prediction: ImageLike, truth: Truth, *, tolerance: float = TOLERANCE) -> float:
    """The F-measure of border pixels, matched one to one with each person's.

    A predicted pixel is right if it matches anybody's. Integer maps are labels, and bool maps are
    the borders themselves. `tolerance` is how far a match may be, as a share of the diagonal.
    """
    pair = paired(prediction, truth)
    tolerance = checks.number("tolerance", tolerance)
    predicted = borders_of(pair.predicted, pair.valid)
    references = [borders_of(reference, pair.valid) for reference in pair.references]
    return border_counts(predicted, references, tolerance).f_measure


def borders_of(values: Tensor, valid: Tensor | None = None) -> Array:
    """Thin lines. Of labels: the pixels whose lower right corner touches a border, but no nodata."""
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


def border_counts(predicted: Array, references: list[Array], tolerance: float) -> Counts:
    """Match the predicted border pixels with those of each reference in turn."""
    max_distance = tolerance * np.hypot(*predicted.shape)
    points = np.argwhere(predicted)
    matches = [_matched(points, np.argwhere(reference), max_distance) for reference in references]
    return Counts(
        recalled=sum(map(len, matches)),
        relevant=sum(int(reference.sum()) for reference in references),
        correct=len(np.unique(np.concatenate(matches))),
        predicted=len(points),
    )


def _matched(points: Array, targets: Array, max_distance: float) -> Array:
    """The indices of the `points` that a largest matching of least total distance uses."""
    from scipy import sparse, spatial
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    if not len(points) or not len(targets):
        return np.zeros(0, int)
    near = spatial.KDTree(targets).sparse_distance_matrix(
        spatial.KDTree(points), max_distance, output_type="ndarray"
    )
    # 1 is added because a cost of 0 would be no edge in a sparse matrix.
    costs = (_COST_PER_PIXEL * near["v"]).round() + 1
    edges = sparse.coo_array((costs, (near["i"], near["j"])), (len(targets), len(points)))
    # Each target also gets a dummy partner of its own, so that a full matching exists.
    dummies = sparse.eye_array(len(targets)) * round(_UNMATCHED_COST_PER_PIXEL * max_distance + 1)
    graph = sparse.csr_matrix(sparse.hstack([edges, dummies]))
    _, partners = min_weight_full_bipartite_matching(graph)
    return partners[partners < len(points)]
