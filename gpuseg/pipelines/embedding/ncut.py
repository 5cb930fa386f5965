"""`ncut`: normalised cuts and spectral clustering."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.backbones.backbone import Source
from gpuseg.core import checks
from gpuseg.core.results import Result
from gpuseg.graph import eigen
from gpuseg.graph.affinity import likeness
from gpuseg.graph.base import Graph
from gpuseg.graph.inputs import (
    ImageOrGraph,
    PictureFeatures,
    as_features,
    as_graph,
    contours_of,
    varies,
)
from gpuseg.image.inputs import Layout
from gpuseg.image.raster import ImageLike
from gpuseg.image.splitting import PerSample
from gpuseg.ops import filters, nodata
from gpuseg.ops.assignment import by_first_node, one_hot
from gpuseg.ops.kmeans import kmeans
from gpuseg.ops.small_objects import merge_small_objects
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision

_THRESHOLDS = 32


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
    working_pixels: int | None = 8000,
    seed: int = 0,
    tol: float | None = None,
    max_iter: int = 300,
) -> NcutResult:
    """Split a picture or a graph into `k` parts that are weakly tied to each other.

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
    dims = max(k - (method == "plain"), 1) if dims is None else checks.integer("dims", dims)
    look = None
    if (graph := as_graph(image_or_graph, features, boundaries, backbone)) is not None:
        layout, valid = Layout(graph.batched), graph.valid
    else:
        if backbone is not None:
            from gpuseg.pipelines.hierarchy.pipeline import known_boundaries

            boundaries = known_boundaries(image_or_graph, boundaries, backbone)
        look = as_features(image_or_graph, features, boundaries)
        small, layout, valid = look.reduced(working_pixels), look.layout, look.valid
        graph = picture_graph(small) if boundaries is None else contours_of(small)

    tol = (1e-4 if look is None else 1e-2) if tol is None else tol
    checks.stopping(tol, max_iter)

    def enlarged(signal: Tensor) -> Tensor:
        return signal if look is None else look.enlarged(signal, small)

    pairs = eigen.smallest(graph, dims, seed=seed, tol=tol, max_iter=max_iter, name="ncut")
    vectors = enlarged(pairs.vectors)
    with torch.no_grad():
        if method == "recursive":
            labels = _recursive(graph, pairs.vectors[:, :1], k, seed, tol, max_iter)
            members = one_hot(labels.unflatten(1, graph.shape), k).to(vectors)
            labels = enlarged(members).max(1).indices.flatten(1)
        else:
            full = replace(pairs, vectors=vectors)
            points = eigen.weighted(full) if method == "weighted" else vectors
            labels, centers = kmeans(points.flatten(2), k, seed=seed, valid=valid)
            if vectors.shape[2:] != graph.shape:  # Enlarging leaves specks along the borders.
                grid = nodata.marked(labels, valid).unflatten(1, vectors.shape[2:])
                tidy = merge_small_objects(
                    grid, centers, lambda at, x: points.flatten(2)[at, :, x], None
                )
                labels = tidy.flatten(1).clamp(min=0)
        if look is not None and boundaries is None:
            labels = labels * varies(look.features)
    return NcutResult(
        labels=layout.samples(by_first_node(labels, k, valid).unflatten(1, vectors.shape[2:])),
        embedding=layout.samples(nodata.zeroed(vectors, valid)),
        eigenvalues=layout.samples(pairs.values),
        converged=layout.samples(pairs.converged),
        iterations=layout.samples(pairs.iterations),
    )


def picture_graph(look: PictureFeatures) -> Graph:
    """The graph for cuts with no marks. The blur and the floor keep specks from becoming regions."""
    return likeness(filters.gaussian(look.features, 1), 1.5, 2, 1e-3, pieces=look.pieces)


def _recursive(
    graph: Graph, vector: Tensor, k: int, seed: int, tol: float, max_iter: int
) -> Tensor:
    """With the parts cut apart, the smallest eigenvector lies on the part that splits best."""
    labels = torch.zeros_like(vector, dtype=torch.int64)
    for count in range(1, k):
        parts, pieces = one_hot(labels[:, 0], count), graph.within(labels)
        if count > 1:
            vector = eigen.smallest(
                pieces, 1, parts=parts, seed=seed, tol=tol, max_iter=max_iter, name="ncut"
            ).vectors
        degree, values = pieces.degree.flatten(2), vector.flatten(2)
        widest = (parts.flatten(2) * degree * values.square()).sum(2).argmax(1)
        members = labels.flatten(2) == widest[:, None, None]

        low, high = (values * members).aminmax(dim=2, keepdim=True)
        volume = (degree * members).sum(2, keepdim=True)
        best, chosen = torch.full_like(volume, torch.inf), torch.zeros_like(members)
        for step in range(1, _THRESHOLDS):
            side = members & (values > low.lerp(high, step / _THRESHOLDS))
            cut = (pieces.laplacian(side.to(degree).view(vector.shape)).flatten(2) * side).sum(
                2, keepdim=True
            )
            share = (degree * side).sum(2, keepdim=True)
            cost = cut / share + cut / (volume - share)
            best, chosen = best.fmin(cost), side.where(cost < best, chosen)
        labels = labels.masked_fill(chosen.view(labels.shape), count)
    return labels.flatten(1)
