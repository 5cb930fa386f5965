"""`pfe`, and `pfe_segment`, which clusters it."""

import functools
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from gpuseg import viz
from gpuseg.backbones.backbone import Source
from gpuseg.core import checks
from gpuseg.core.notes import with_notes
from gpuseg.core.results import Result
from gpuseg.graph.inputs import ImageOrGraph
from gpuseg.image.inputs import Layout
from gpuseg.image.raster import ImageLike
from gpuseg.image.splitting import PerSample
from gpuseg.methods.pfe import defaults as pfe_defaults
from gpuseg.methods.pfe.affinity import affinity_graph
from gpuseg.methods.pfe.initialization import Init
from gpuseg.methods.pfe.solver import Settings, Solution, embed
from gpuseg.ops import nodata
from gpuseg.ops.assignment import by_first_node
from gpuseg.ops.kmeans import kmeans
from gpuseg.pipelines.embedding import defaults
from gpuseg.pipelines.embedding.working_graph import WorkingGraph, build_graph
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PfeResult(Result):
    """What `pfe` returns.

    Attributes:
        embedding: `dims` nearly piecewise constant channels, each from 0 to its weight.
        weights: Each channel's weight. The flatter a channel came out, the higher it is.
    """

    embedding: Tensor
    weights: Tensor

    def _panels(self) -> list[Tensor]:
        return [viz.stretched(self._first(self.embedding))]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PfeSegmentResult(PfeResult):
    """What `pfe_segment` returns: the fields of `PfeResult`, and labels.

    Attributes:
        labels: Each pixel's or node's region, numbered in the order in which they first occur.
            It is −1 where data is missing.
    """

    labels: Tensor

    def _panels(self) -> list[Tensor]:
        return [*super()._panels(), viz.colorize(self._first(self.labels))]


@with_notes
@retry_on_oom(
    "make the picture smaller", PerSample(numbers=("penalty",), pictures=("boundaries", "features"))
)
@full_precision
def pfe(
    image_or_graph: ImageOrGraph,
    *,
    dims: int = pfe_defaults.DIMS,
    p: float = pfe_defaults.P,
    boundaries: ImageLike | None = None,
    features: ImageLike | None = None,
    backbone: Source | None = None,
    init: Init = pfe_defaults.INIT,
    weighting: bool = pfe_defaults.WEIGHTING,
    radius: float = pfe_defaults.RADIUS,
    penalty: float = pfe_defaults.PENALTY,
    working_pixels: int | None = defaults.PFE_WORKING_PIXELS,
    seed: int = 0,
    tol: float = pfe_defaults.TOL,
    max_iter: int = pfe_defaults.MAX_ITER,
) -> PfeResult:
    """Map each pixel or node to a few numbers that are nearly constant within each region.

    It is to spectral embedding what total variation is to smoothing (Fang, Liao and Yu).

    Args:
        image_or_graph: A picture, a batch, a graph from `gpuseg.graph`, or a sparse `(N, N)` matrix.
        dims: The number of channels. More tell more regions apart.
        p: Above 0 and at most 1. Lower gives fewer, sharper borders.
        boundaries: A boundary map from `gpuseg.boundaries` or any detector. Pixels are then joined
            by the contours between them, not by colour.
        features: Your own features for each pixel, to use in place of colour. They may be coarser.
        backbone: A `Backbone`, or its source, by which the borders between objects are found.
        init: The initialisation: `"wsc"` (weighted spectral clustering), `"hierarchical"`, `"gmm"`,
            `"color"` or `"random"`. A graph takes the first or the last.
        weighting: Weigh each channel by how flat it came out.
        radius: How far apart joined pixels may be, at the working size.
        penalty: The paper's λ. Higher flattens more in each step.
        working_pixels: A larger picture is reduced to about this many pixels, and the embedding is
            enlarged along the picture's edges. None keeps the full size.
        seed: Seeds the initialisation.
        tol: Stop the second stage when a round changes the embedding by less than this share.
        max_iter: The most rounds of the second stage.

    Examples:
        >>> import gpuseg, torch
        >>> gpuseg.pfe(torch.eye(12), dims=2).embedding.shape
        torch.Size([2, 12, 12])
    """
    settings = Settings(dims, p, init, weighting, penalty, seed, tol, max_iter)
    working = build_graph(
        image_or_graph,
        functools.partial(affinity_graph, radius=radius),
        features=features,
        boundaries=boundaries,
        backbone=backbone,
        working_pixels=working_pixels,
    )
    solution = embed(working.graph, working.features, settings)
    solution = enlarge_embedding(working, solution)
    return PfeResult(**_result_fields(solution, working.layout))


@with_notes
@retry_on_oom(
    "make the picture smaller", PerSample(numbers=("penalty",), pictures=("features", "boundaries"))
)
@full_precision
def pfe_segment(image: ImageOrGraph, k: int, *, seed: int = 0, **options: Any) -> PfeSegmentResult:
    """Split a photograph or a graph into `k` regions, by k-means on its `pfe`.

    Args:
        image: As for `pfe`.
        k: The number of regions. A region may have several pieces.
        seed: Seeds the initialisation and k-means.
        **options: Those of `pfe`.

    Examples:
        >>> import gpuseg, torch
        >>> gpuseg.pfe_segment(torch.tensor([0.2] * 4 + [0.7] * 6).repeat(8, 1), 2).labels[0].tolist()
        [0, 0, 0, 0, 1, 1, 1, 1, 1, 1]
    """
    k = checks.integer("k", k, most=4096)
    given = checks.options(pfe, {"seed": seed, **options})
    settings = Settings(**{name: given[name] for name in Settings._fields if name in given})
    working = build_graph(
        image,
        functools.partial(affinity_graph, radius=given["radius"]),
        features=given["features"],
        boundaries=given["boundaries"],
        backbone=given["backbone"],
        working_pixels=given["working_pixels"],
    )
    solution = embed(working.graph, working.features, settings)
    solution = enlarge_embedding(working, solution)
    labels = cluster_embedding(solution.embedding, k, seed, working.valid)
    layout = working.layout
    return PfeSegmentResult(labels=layout.samples(labels), **_result_fields(solution, layout))


def enlarge_embedding(working: WorkingGraph, solution: Solution) -> Solution:
    """With the embedding at the picture's full size, and 0 where data is missing."""
    if working.picture is None:
        return solution
    embedding = nodata.zeroed(working.enlarged(solution.embedding), working.valid)
    return solution._replace(embedding=embedding)


def cluster_embedding(embedding: Tensor, k: int, seed: int, valid: Tensor | None) -> Tensor:
    """Labels `(B, *shape)` by k-means, numbered as they first occur."""
    labels, _ = kmeans(embedding.flatten(2), k, seed=seed, valid=valid)
    return by_first_node(labels, k, valid).unflatten(1, embedding.shape[2:])


def _result_fields(solution: Solution, layout: Layout) -> dict[str, Any]:
    return {name: layout.samples(value) for name, value in solution._asdict().items()}
