"""The `image_or_graph` argument of the graph methods."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.backbones.backbone import Source, Tokens, tokens_of
from gpuseg.core.errors import InputError
from gpuseg.graph.affinity import as_boundaries, intervening_contours
from gpuseg.graph.base import Graph
from gpuseg.graph.sparse import SparseGraph, is_sparse
from gpuseg.image.inputs import Layout, alongside, as_scaled, is_coarser, valid_alongside
from gpuseg.image.raster import ImageLike
from gpuseg.ops import joint_bilateral, nodata, resize
from gpuseg.ops.color import leading_components, perceptual
from gpuseg.ops.components import pieces_of

# Any stands for SciPy's sparse matrices, which have no types.
ImageOrGraph: TypeAlias = ImageLike | Graph | Any

# Coarse features are cut to this many components.
_COMPONENTS = 8


class Scene(NamedTuple):
    """A graph, and for a picture what its pixels look like: Lab, its channels, or `features`."""

    graph: Graph
    look: Tensor | None
    layout: Layout
    valid: Tensor | None
    tokens: Tokens | None = None


class PictureFeatures(NamedTuple):
    """A picture's features, its boundary map if one is given, and the `pieces_of` its valid pixels."""

    features: Tensor
    strength: Tensor | None
    layout: Layout
    valid: Tensor | None
    pieces: Tensor | None

    def reduced(self, pixels: int | None) -> "PictureFeatures":
        """At about that many pixels. The boundary map stays as it is, so that thin lines survive."""
        shape = resize.working_shape(self.features.shape[2:], pixels)
        small = self._replace(features=resize.area_mean(self.features, shape))
        if self.pieces is None:
            return small
        pieces = functional.adaptive_max_pool2d(self.pieces.float(), shape).int()
        return small._replace(valid=pieces > 0, pieces=pieces)

    def enlarged(self, signal: Tensor, small: "PictureFeatures") -> Tensor:
        """A signal on the `reduced` picture `small`, at this size. Specks take after what is near."""
        if small.pieces is None or self.pieces is None:
            return joint_bilateral.upsample(signal, small.features, self.features)
        signal, pieces = nodata.filled(signal, small.pieces > 0), (small.pieces, self.pieces)
        return joint_bilateral.upsample(signal, small.features, self.features, pieces)


def as_graph(value: ImageOrGraph, *extras: object) -> Graph | None:
    """The graph that `value` is, with a mean degree of 1, or None if it is a picture."""
    if not isinstance(value, Graph) and not is_sparse(value):
        return None
    if any(x is not None for x in extras):
        raise InputError(
            "features, boundaries and a backbone go with a picture; a graph has its weights"
        )
    return (value if isinstance(value, Graph) else SparseGraph(value)).normalized()


def as_features(
    image: ImageOrGraph,
    features: ImageLike | None,
    boundaries: ImageLike | None,
    *,
    specks: bool = False,
) -> PictureFeatures:
    """Without `specks`, tiny islands are left out: each would take an eigenvector for itself."""
    picture = as_scaled("image", image, guess="all" if features is None else "nothing")
    like, valid, strength = picture.bounded, picture.valid, None
    if features is None:
        look = perceptual(like)
    else:
        own = as_scaled("features", features, within=valid, guess="nothing")
        if is_coarser(own.raw, like):
            few = leading_components(own.data.to(like), _COMPONENTS)
            look = _along_edges(few.expand(len(like), -1, -1, -1), perceptual(like))
        else:
            look = alongside("features", own.data, like).to(like)
            valid = nodata.both(valid, valid_alongside("features", own.batch, like))
    if boundaries is not None:
        strength, known, _ = as_boundaries(boundaries, valid)
        strength = alongside("boundaries", strength, like).to(like)
        valid = valid if known is None else nodata.both(valid, alongside("boundaries", known, like))
    return PictureFeatures(look, strength, picture.layout, valid, pieces_of(valid, specks=specks))


def _along_edges(coarse: Tensor, colors: Tensor) -> Tensor:
    return joint_bilateral.upsample(
        coarse, resize.area_mean(colors, (coarse.shape[2], coarse.shape[3])), colors
    )


def as_scene(
    value: ImageOrGraph,
    connect: Callable[[Tensor, Tensor | None], Graph],
    *,
    features: ImageLike | None,
    boundaries: ImageLike | None,
    backbone: Source | None,
) -> Scene:
    """A given graph, or a picture's: by its boundaries, or as `connect` makes it of its features."""
    if (graph := as_graph(value, features, boundaries, backbone)) is not None:
        return Scene(graph, None, Layout(graph.batched), graph.valid)
    look = as_features(value, features, boundaries, specks=True)
    graph = connect(look.features, look.pieces) if look.strength is None else contours_of(look)
    tokens = None if backbone is None else tokens_of(backbone, as_scaled("image", value))
    return Scene(graph, look.features, look.layout, look.valid, tokens)


def contours_of(look: PictureFeatures, radius: float = 3, scale: float = 0.12) -> Graph:
    """The graph of the boundary map, at the size of the features. Thin boundaries survive."""
    assert look.strength is not None
    strength = resize.area_max(look.strength, look.features.shape[2:])
    return intervening_contours(strength, radius, scale, 1e-4, pieces=look.pieces)


def varies(look: Tensor) -> Tensor:
    """Bool `(B, 1)`. A constant picture's graph can be cut like any other, but holds one region."""
    values = look.detach().flatten(2)
    return (values.amax(2) - values.amin(2) > 1e-6).any(1, keepdim=True)


def blank(graph: Graph) -> Tensor:
    """A signal of one channel that is 0."""
    return torch.zeros_like(graph.degree)
