"""`pfe`, and `pfe_segment`, which clusters it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, get_args

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg import viz
from gpuseg.backbones.backbone import Source
from gpuseg.core import checks
from gpuseg.core.loop import freezing, iterate
from gpuseg.core.results import Result
from gpuseg.graph.affinity import likeness
from gpuseg.graph.base import Graph
from gpuseg.graph.inputs import ImageOrGraph, PictureFeatures, as_features, as_graph, contours_of
from gpuseg.image.inputs import Layout
from gpuseg.image.raster import ImageLike
from gpuseg.image.splitting import PerSample
from gpuseg.methods.pfe.starts import Start, first_guess
from gpuseg.methods.pfe.step import Problem, first_stage, second_stage
from gpuseg.ops import nodata
from gpuseg.ops.assignment import by_first_node
from gpuseg.ops.kmeans import kmeans
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision

# The paper's λ, and its r for each stage.
PENALTY, STIFFNESS, RELAXED = 40000.0, 600.0, 10.0
ROUNDS, INNER_STEPS = 5, 8
WORKING_PIXELS = 10_000
# For affinities by colour and by contours.
_SHARPNESS, _CONTOUR_SCALE = 2, 0.17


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
    """What `pfe_segment` returns: the same, and `labels` numbered as they first occur, or −1 in gaps."""

    labels: Tensor

    def _panels(self) -> list[Tensor]:
        return [*super()._panels(), viz.colorize(self._first(self.labels))]


class Settings(NamedTuple):
    """The options of `pfe` that reach the solver."""

    dims: int = 4
    p: float = 0.8
    init: Start = "wsc"
    weighting: bool = True
    penalty: float = PENALTY
    seed: int = 0
    tol: float = 0.1
    max_iter: int = 30
    rounds: int = ROUNDS
    steps: int = INNER_STEPS


@retry_on_oom(
    "make the picture smaller", PerSample(numbers=("penalty",), pictures=("boundaries", "features"))
)
@full_precision
def pfe(
    image_or_graph: ImageOrGraph,
    *,
    dims: int = 4,
    p: float = 0.8,
    boundaries: ImageLike | None = None,
    features: ImageLike | None = None,
    backbone: Source | None = None,
    init: Start = "wsc",
    weighting: bool = True,
    radius: float = 3,
    penalty: float = PENALTY,
    working_pixels: int | None = WORKING_PIXELS,
    seed: int = 0,
    tol: float = 0.1,
    max_iter: int = 30,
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
        init: The start: `"wsc"` (weighted spectral clustering), `"hierarchical"`, `"gmm"`,
            `"color"` or `"random"`. A graph takes the first or the last.
        weighting: Weigh each channel by how flat it came out.
        radius: How far apart joined pixels may be, at the working size.
        penalty: The paper's λ. Higher flattens more in each step.
        working_pixels: A larger picture is reduced to about this many pixels, and the embedding is
            enlarged along the picture's edges. None keeps the full size.
        seed: Seeds the start.
        tol: Stop the second stage when a round changes the embedding by less than this share.
        max_iter: The most rounds of the second stage.

    Examples:
        >>> import gpuseg, torch
        >>> gpuseg.pfe(torch.eye(12), dims=2).embedding.shape
        torch.Size([2, 12, 12])
    """
    settings = Settings(dims, p, init, weighting, penalty, seed, tol, max_iter)
    found, layout, _ = _embedded(
        image_or_graph, features, boundaries, backbone, radius, working_pixels, settings
    )
    return PfeResult(**{name: layout.samples(value) for name, value in vars(found).items()})


def _embedded(
    value: ImageOrGraph, features: ImageLike | None, boundaries: ImageLike | None,
    backbone: Source | None, radius: float, working_pixels: int | None, settings: Settings,
) -> tuple[PfeResult, Layout, Tensor | None]:  # fmt: skip
    """`pfe` of a batch, with its layout and its valid pixels."""
    if (graph := as_graph(value, features, boundaries, backbone)) is not None:
        return embed(graph, None, settings), Layout(graph.batched), graph.valid
    if backbone is not None:
        from gpuseg.pipelines.hierarchy.pipeline import known_boundaries

        boundaries = known_boundaries(value, boundaries, backbone)
    look = as_features(value, features, boundaries)
    small = look.reduced(working_pixels)
    found = embed(working_graph(small, radius), small.features, settings)
    embedding = nodata.zeroed(look.enlarged(found.embedding, small), look.valid)
    return replace(found, embedding=embedding), look.layout, look.valid


@retry_on_oom(
    "make the picture smaller", PerSample(numbers=("penalty",), pictures=("features", "boundaries"))
)
@full_precision
def pfe_segment(image: ImageOrGraph, k: int, *, seed: int = 0, **options: Any) -> PfeSegmentResult:
    """Split a photograph or a graph into `k` regions, by k-means on its `pfe`.

    Args:
        image: As for `pfe`.
        k: The number of regions. A region may have several pieces.
        seed: Seeds the start and k-means.
        **options: Those of `pfe`.

    Examples:
        >>> import gpuseg, torch
        >>> gpuseg.pfe_segment(torch.tensor([0.2] * 4 + [0.7] * 6).repeat(8, 1), 2).labels[0].tolist()
        [0, 0, 0, 0, 1, 1, 1, 1, 1, 1]
    """
    k = checks.integer("k", k, most=4096)
    given = checks.options(pfe, {"seed": seed, **options})
    settings = Settings(**{name: given.pop(name) for name in Settings._fields if name in given})
    found, layout, valid = _embedded(image, settings=settings, **given)
    labels = by_first_node(
        kmeans(found.embedding.flatten(2), k, seed=seed, valid=valid)[0], k, valid
    )
    fields = vars(found) | {"labels": labels.unflatten(1, found.embedding.shape[2:])}
    return PfeSegmentResult(**{name: layout.samples(value) for name, value in fields.items()})


def working_graph(small: PictureFeatures, radius: float) -> Graph:
    """The graph of the reduced picture, by colour or by the full-size boundary map."""
    if small.strength is None:
        return likeness(small.features, radius, _SHARPNESS, 1e-4, pieces=small.pieces)
    return contours_of(small, radius, _CONTOUR_SCALE)


def embed(graph: Graph, look: Tensor | None, settings: Settings) -> PfeResult:
    """Both stages, on a batch."""
    dims, p, init, weighting, penalty, seed, tol, max_iter, rounds, steps = settings
    checks.stopping(tol, max_iter)
    checks.integer("dims", dims, most=64)
    checks.number("p", p, most=1)
    checks.choice("init", init, get_args(Start))
    peak = functional.pad(graph.weights.flatten(1), (0, 1)).amax(1)
    graph = graph.scaled(1 / peak.where(peak > 0, 1))
    problem = Problem(graph, checks.number("penalty", penalty), STIFFNESS, RELAXED)

    with torch.no_grad():
        guess = first_guess(init, graph, look, dims, seed, tol)
    state = problem.start(guess)
    for _ in range(rounds if tol else min(rounds, max_iter)):
        state = first_stage(state, problem, steps)
    advance = freezing(lambda state: second_stage(state, problem, p, steps))
    state, converged, iterations = iterate(
        advance, state, tol=tol, max_iter=max_iter, name="pfe", costly=True
    )

    unit, weights = problem.weighted(state.embedding)
    # A channel that stayed constant costs nothing, but is worth nothing either.
    weights = (weights if weighting else torch.ones_like(weights)) * (
        unit.flatten(2).amax(2) > 0.99
    )
    embedding = (unit.flatten(2) * weights[..., None]).view(unit.shape)
    return PfeResult(
        embedding=embedding, weights=weights, converged=converged, iterations=iterations
    )
