"""The `image_or_graph` argument of the graph methods."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.nn import functional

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


def as_graph(value: ImageOrGraph, features: object, boundaries: object) -> Graph | None:
    """The graph that `value` is, with a mean degree of 1, or None if it is a picture."""
    if not isinstance(value, Graph) and not is_sparse(value):
        return None
    if features is not None or boundaries is not None:
        raise InputError("features and boundaries go with a picture; a graph has its weights")
    return (value if isinstance(value, Graph) else SparseGraph(value)).normalized()


def as_look(
    image: ImageOrGraph, features: ImageLike | None, boundaries: ImageLike | None
) -> tuple[Tensor, Tensor | None, Layout]:
    """A picture's look, its boundary map if one is given, and its layout."""
    picture = as_picture("image", image)
    like = picture.data
    if features is None:
        look = perceptual(like)
    else:
        look = alongside("features", as_picture("features", features).data, like).to(like)
    if boundaries is None:
        return look, None, picture.layout
    return (
        look,
        alongside("boundaries", as_boundaries(boundaries)[0], like).to(like),
        picture.layout,
    )


def as_scene(
    value: ImageOrGraph,
    connect: Callable[[Tensor], Graph],
    *,
    features: ImageLike | None,
    boundaries: ImageLike | None,
) -> Scene:
    """A given graph, or a picture's: by its boundaries, or as `connect` makes it of its look."""
    if (graph := as_graph(value, features, boundaries)) is not None:
        return Scene(graph, None, Layout(graph.batched))
    look, strength, layout = as_look(value, features, boundaries)
    graph = connect(look) if strength is None else contours_of(strength, look.shape[2:])
    return Scene(graph, look, layout)


def contours_of(
    strength: Tensor, shape: tuple[int, ...], radius: float = 3, scale: float = 0.12
) -> Graph:
    """The graph of a boundary map, at a `shape` that may be smaller. Thin boundaries survive."""
    if strength.shape[2:] != shape:
        strength = functional.adaptive_max_pool2d(strength, shape)
    return intervening_contours(strength, radius, scale, 1e-4)


def varies(look: Tensor) -> Tensor:
    """Bool `(B, 1)`. A constant picture's graph can be cut like any other, but holds one region."""
    values = look.detach().flatten(2)
    return (values.amax(2) - values.amin(2) > 1e-6).any(1, keepdim=True)


def blank(graph: Graph) -> Tensor:
    """A signal of one channel that is 0."""
    return torch.zeros_like(graph.degree)
