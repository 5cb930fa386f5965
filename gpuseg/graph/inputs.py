"""The `image_or_graph` argument of the graph methods."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from gpuseg.core.errors import InputError
from gpuseg.core.inputs import ImageLike, Layout, alongside, as_picture
from gpuseg.graph.affinity import as_boundaries, intervening_contours
from gpuseg.graph.base import Graph
from gpuseg.graph.sparse import SparseGraph, is_sparse
from gpuseg.ops.color import perceptual

# Any stands for SciPy's sparse matrices, which have no types.
ImageOrGraph: TypeAlias = ImageLike | Graph | Any


class Scene(NamedTuple):
    """A graph, and for a picture what its pixels look like: Lab, its channels, or `features`."""

    graph: Graph
    look: Tensor | None
    layout: Layout


def as_scene(
    value: ImageOrGraph,
    connect: Callable[[Tensor], Graph],
    *,
    features: ImageLike | None = None,
    boundaries: ImageLike | None = None,
    contours: Callable[[Tensor], Graph] | None = None,
) -> Scene:
    """A given graph with a mean degree of 1, or the graph that `connect` makes of a picture's look."""
    if isinstance(value, Graph) or is_sparse(value):
        if features is not None or boundaries is not None:
            raise InputError("features and boundaries go with a picture; a graph has its weights")
        graph = value if isinstance(value, Graph) else SparseGraph(value)
        return Scene(graph.normalized(), None, Layout(graph.batched))
    picture = as_picture("image", value)
    if features is None:
        look = perceptual(picture.data)
    else:
        look = alongside("features", as_picture("features", features).data, picture.data).to(
            picture.data
        )
    if boundaries is None:
        return Scene(connect(look), look, picture.layout)
    strength = alongside("boundaries", as_boundaries(boundaries)[0], look).to(look)
    graph = contours(strength) if contours else intervening_contours(strength, 3, 0.12, 1e-4)
    return Scene(graph, look, picture.layout)


def blank(graph: Graph) -> Tensor:
    """A signal of one channel that is 0."""
    return torch.zeros_like(graph.degree)
