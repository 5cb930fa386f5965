"""The relaxed normalised cut, (D − W) y = λ D y, and its rounding to k regions by k-means."""

from typing import NamedTuple

from torch import Tensor

from gpuseg.graph import eigen
from gpuseg.graph.base import Graph
from gpuseg.ops.kmeans import kmeans


class Settings(NamedTuple):
    """The options of the eigensolver."""

    seed: int
    tol: float
    max_iter: int


class Clusters(NamedTuple):
    """The `labels` `(B, N)` and `centers` `(B, K, F)` that k-means found for `points` `(B, F, N)`."""

    points: Tensor
    labels: Tensor
    centers: Tensor


def relaxed_cut(
    graph: Graph, count: int, settings: Settings, parts: Tensor | None = None
) -> eigen.Eigenpairs:
    """The `count` smallest eigenpairs after the constant one, or after the indicators `parts`."""
    return eigen.smallest(
        graph,
        count,
        parts=parts,
        seed=settings.seed,
        tol=settings.tol,
        max_iter=settings.max_iter,
        name="ncut",
    )


def k_way_cut(
    pairs: eigen.Eigenpairs, k: int, *, weighted: bool, seed: int, valid: Tensor | None
) -> Clusters:
    """Cluster the eigenvectors. If `weighted`, each is divided by the root of its eigenvalue."""
    vectors = eigen.weighted(pairs) if weighted else pairs.vectors
    points = vectors.flatten(2)
    labels, centers = kmeans(points, k, seed=seed, valid=valid)
    return Clusters(points, labels, centers)
