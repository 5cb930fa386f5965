"""`ncut`: normalised cuts and spectral clustering."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.backbones.backbone import Source
from gpuseg.core import checks
from gpuseg.core.notes import with_notes
from gpuseg.core.results import Result
from gpuseg.graph.affinity import gaussian_affinity
from gpuseg.graph.base import Graph
from gpuseg.graph.eigen import Eigenpairs
from gpuseg.graph.inputs import ImageOrGraph, PictureFeatures, contours_of, varies
from gpuseg.image.raster import ImageLike
from gpuseg.image.splitting import PerSample
from gpuseg.methods.ncut.recursive import recursive_cut
from gpuseg.methods.ncut.spectral import Clusters, Settings, k_way_cut, relaxed_cut
from gpuseg.ops import filters, nodata
from gpuseg.ops.assignment import by_first_node, one_hot
from gpuseg.ops.small_objects import merge_small_objects
from gpuseg.pipelines.embedding import defaults
from gpuseg.pipelines.embedding.working_graph import WorkingGraph, build_graph
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class NcutResult(Result):
    """What `ncut` returns.

    Attributes:
        labels: Each pixel's or node's region, numbered in the order in which they first occur.
            It is −1 where data is missing.
        embedding: The eigenvectors after the constant one, channels first.
        eigenvalues: Their eigenvalues, in rising order.
    """

    labels: Tensor
    embedding: Tensor
    eigenvalues: Tensor

    def _panels(self) -> list[Tensor]:
        return [viz.stretched(self._first(self.embedding)), viz.colorize(self._first(self.labels))]


@with_notes
@retry_on_oom("lower working_pixels", PerSample(pictures=("features", "boundaries")))
@full_precision
def ncut(
    image_or_graph: ImageOrGraph,
    k: int,
    *,
    method: Literal["weighted", "plain", "recursive"] = "weighted",
    dims: int | None = None,
    features: ImageLike | None = None,
    boundaries: ImageLike | None = None,
    backbone: Source | None = None,
    working_pixels: int | None = defaults.NCUT_WORKING_PIXELS,
    seed: int = 0,
    tol: float | None = None,
    max_iter: int = 300,
) -> NcutResult:
    """Split a picture or a graph into `k` parts that are weakly connected to each other.

    Args:
        image_or_graph: A picture, a batch, a graph from `gpuseg.graph`, or a sparse `(N, N)` matrix.
        k: The number of regions.
        method: `"plain"` clusters eigenvectors, and `"weighted"` first divides each by the root
            of its eigenvalue. `"recursive"` makes Shi and Malik's best two-way cut k − 1 times.
        dims: How many eigenvectors to find. None is `k`, or k − 1 for `"plain"`.
        features: Your own features for each pixel, to compare in place of colour. They may be coarser.
        backbone: A `Backbone`, or its source, by which the borders between objects are found.
        boundaries: A boundary map, to join pixels by the contours between them.
        working_pixels: A larger picture is reduced to about this many pixels, and the result is
            enlarged along the picture's edges. None keeps the full size.
        seed: Seeds the eigensolver and k-means.
        tol: The relative error to allow in the eigenvalues. None is 1e-2 for a picture, whose
            labels have settled by then, and 1e-4 for a graph.
        max_iter: The most steps of the eigensolver.

    Examples:
        >>> import gpuseg, torch
        >>> gpuseg.ncut(torch.tensor([0.2] * 4 + [0.7] * 8).repeat(8, 1), 2).labels[0].tolist()
        [0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1]
    """
    k = checks.integer("k", k, most=256)
    checks.choice("method", method, ("weighted", "plain", "recursive"))
    dims = _eigenvector_count(dims, k, method)
    working = build_graph(
        image_or_graph,
        picture_graph,
        features=features,
        boundaries=boundaries,
        backbone=backbone,
        working_pixels=working_pixels,
    )
    settings = _solver_settings(working, seed, tol, max_iter)

    pairs = relaxed_cut(working.graph, dims, settings)
    embedding = working.enlarged(pairs.vectors)
    with torch.no_grad():
        if method == "recursive":
            labels = cut_recursively(working, pairs, k, settings)
        else:
            enlarged_pairs = replace(pairs, vectors=embedding)
            clusters = k_way_cut(
                enlarged_pairs, k, weighted=method == "weighted", seed=seed, valid=working.valid
            )
            labels = remove_small_objects(working, clusters)
        labels = join_constant_pictures(working, labels)
    labels = by_first_node(labels, k, working.valid).unflatten(1, working.shape)

    layout = working.layout
    return NcutResult(
        labels=layout.samples(labels),
        embedding=layout.samples(nodata.zeroed(embedding, working.valid)),
        eigenvalues=layout.samples(pairs.values),
        converged=layout.samples(pairs.converged),
        iterations=layout.samples(pairs.iterations),
    )


def picture_graph(picture: PictureFeatures) -> Graph:
    """The graph of the boundary map if there is one, and else of the features."""
    if picture.boundaries is not None:
        return contours_of(picture)
    # The blur and the floor keep small objects from becoming regions.
    return gaussian_affinity(
        filters.gaussian(picture.features, defaults.NCUT_BLUR),
        defaults.NCUT_RADIUS,
        defaults.NCUT_SHARPNESS,
        defaults.NCUT_FLOOR,
        pieces=picture.pieces,
    )


def cut_recursively(working: WorkingGraph, pairs: Eigenpairs, k: int, settings: Settings) -> Tensor:
    """Labels `(B, N)` at full size, by two-way cuts at the working size."""
    labels = recursive_cut(working.graph, pairs.vectors[:, :1], k, settings)
    memberships = working.enlarged(one_hot(labels, k).to(pairs.vectors))
    return memberships.max(1).indices.flatten(1)


def remove_small_objects(working: WorkingGraph, clusters: Clusters) -> Tensor:
    """Labels `(B, N)` without the small objects that enlarging leaves along the borders."""
    if working.shape == working.graph.shape:
        return clusters.labels

    def features_at(samples: Tensor, places: Tensor) -> Tensor:
        return clusters.points[samples, :, places]

    labels = nodata.marked(clusters.labels, working.valid).unflatten(1, working.shape)
    merged = merge_small_objects(labels, clusters.centers, features_at, None)
    return merged.flatten(1).clamp(min=0)


def join_constant_pictures(working: WorkingGraph, labels: Tensor) -> Tensor:
    """Give one region to each picture that has neither contrast nor a boundary map."""
    picture = working.picture
    if picture is None or picture.boundaries is not None:
        return labels
    return labels * varies(picture.features)


def _eigenvector_count(dims: int | None, k: int, method: str) -> int:
    if dims is not None:
        return checks.integer("dims", dims)
    if method == "plain":
        return max(k - 1, 1)
    return k


def _solver_settings(
    working: WorkingGraph, seed: int, tol: float | None, max_iter: int
) -> Settings:
    if tol is None:
        tol = defaults.NCUT_GRAPH_TOL if working.picture is None else defaults.NCUT_PICTURE_TOL
    checks.stopping(tol, max_iter)
    return Settings(seed, tol, max_iter)
