"""The `image_or_graph` argument of the graph methods."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from gpuseg.backbones.backbone import Source, Tokens, tokens_of
from gpuseg.core.errors import InputError
from gpuseg.graph import defaults
from gpuseg.graph.affinity import as_boundaries, intervening_contours
from gpuseg.graph.base import Graph
from gpuseg.graph.sparse import SparseGraph, is_sparse
from gpuseg.image.inputs import Layout, alongside, as_scaled, is_coarser, valid_alongside
from gpuseg.image.outliers import Claims
from gpuseg.image.raster import ImageLike
from gpuseg.ops import joint_bilateral, nodata, resize
from gpuseg.ops.color import leading_components, perceptual
from gpuseg.ops.components import pieces_of

# Any stands for SciPy's sparse matrices, which have no types.
ImageOrGraph: TypeAlias = ImageLike | Graph | Any

# Features that span no more than this differ by rounding alone.
_ROUNDING = 1e-6


class Scene(NamedTuple):
    """A graph, and for a picture its pixels' features: Lab, its channels, or the caller's own."""

    graph: Graph
    features: Tensor | None
    layout: Layout
    valid: Tensor | None
    tokens: Tokens | None = None


class PictureFeatures(NamedTuple):
    """What a graph is built from.

    Attributes:
        features: `(B, F, H, W)`: Lab, the picture's channels, or the caller's own.
        boundaries: The boundary map, if there is one. It may be larger than `features`.
        layout: How results go back to the caller.
        valid: Where there is data, or None for everywhere.
        pieces: The connected components of the valid pixels, numbered from 1, and 0 elsewhere.
    """

    features: Tensor
    boundaries: Tensor | None
    layout: Layout
    valid: Tensor | None
    pieces: Tensor | None

    def reduced(self, pixels: int | None) -> "PictureFeatures":
        """At about that many pixels. The boundary map stays as it is, so that thin lines survive."""
        shape = resize.working_shape(self.features.shape[2:], pixels)
        small = self._replace(features=resize.area_mean(self.features, shape))
        if self.pieces is None:
            return small
        pieces = resize.area_max(self.pieces.float(), shape).int()
        return small._replace(valid=pieces > 0, pieces=pieces)

    def enlarged(self, signal: Tensor, small: "PictureFeatures") -> Tensor:
        """A signal on the `reduced` picture `small`, at this size.

        Small components that were left out of the graph take the values near them.
        """
        if small.pieces is None or self.pieces is None:
            return joint_bilateral.upsample(signal, small.features, self.features)
        filled = nodata.filled(signal, small.pieces > 0)
        pieces = small.pieces, self.pieces
        return joint_bilateral.upsample(filled, small.features, self.features, pieces)


def as_graph(value: ImageOrGraph, *picture_options: object) -> Graph | None:
    """The graph that `value` is, with a mean degree of 1, or None if it is a picture."""
    if not isinstance(value, Graph) and not is_sparse(value):
        return None
    if any(option is not None for option in picture_options):
        raise InputError(
            "features, boundaries and a backbone go with a picture; a graph has its weights"
        )
    graph = value if isinstance(value, Graph) else SparseGraph(value)
    return graph.normalized()


def as_features(
    image: ImageOrGraph,
    features: ImageLike | None,
    boundaries: ImageLike | None,
    *,
    keep_small_components: bool = False,
    claims: Claims | None = None,
) -> PictureFeatures:
    """Read a picture, with the caller's features and boundary map if there are any.

    Tiny components of valid pixels are left out of `pieces` unless asked for, since each would
    take an eigenvector for itself.
    """
    picture = as_scaled(
        "image", image, guess="all" if features is None else "nothing", claims=claims
    )
    pixels = picture.bounded
    valid = picture.valid
    if features is None:
        values = perceptual(pixels)
    else:
        values, valid = _given_features(features, pixels, valid)
    strength = None
    if boundaries is not None:
        strength, valid = _given_boundaries(boundaries, pixels, valid)
    pieces = pieces_of(valid, keep_small_components=keep_small_components)
    return PictureFeatures(values, strength, picture.layout, valid, pieces)


def _given_features(
    features: ImageLike, pixels: Tensor, valid: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """The caller's features at the picture's size, and where both have data."""
    given = as_scaled("features", features, within=valid, guess="nothing")
    if is_coarser(given.raw, pixels):
        return _upsample_features(given.data.to(pixels), pixels), valid
    values = alongside("features", given.data, pixels).to(pixels)
    return values, nodata.both(valid, valid_alongside("features", given.batch, pixels))


def _upsample_features(coarse: Tensor, pixels: Tensor) -> Tensor:
    """The leading components of coarse features, enlarged along the picture's edges."""
    components = leading_components(coarse, defaults.COARSE_FEATURE_COMPONENTS)
    components = components.expand(len(pixels), -1, -1, -1)
    colors = perceptual(pixels)
    coarse_colors = resize.area_mean(colors, components.shape[2:])
    return joint_bilateral.upsample(components, coarse_colors, colors)


def _given_boundaries(
    boundaries: ImageLike, pixels: Tensor, valid: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """The caller's boundary map beside the picture, and where both have data."""
    given = as_boundaries(boundaries, valid)
    strength = alongside("boundaries", given.strength, pixels).to(pixels)
    if given.valid is None:
        return strength, valid
    return strength, nodata.both(valid, alongside("boundaries", given.valid, pixels))


def as_scene(
    value: ImageOrGraph,
    connect: Callable[[Tensor, Tensor | None], Graph],
    *,
    features: ImageLike | None,
    boundaries: ImageLike | None,
    backbone: Source | None,
    claims: Claims,
) -> Scene:
    """A given graph, or a picture's: by its boundaries, or as `connect` builds it from its features."""
    if (graph := as_graph(value, features, boundaries, backbone)) is not None:
        return Scene(graph, None, Layout(graph.batched), graph.valid)
    picture = as_features(value, features, boundaries, keep_small_components=True, claims=claims)
    has_boundaries = picture.boundaries is not None
    graph = contours_of(picture) if has_boundaries else connect(picture.features, picture.pieces)
    tokens = None
    if backbone is not None:
        tokens = tokens_of(backbone, as_scaled("image", value, claims=claims))
    return Scene(graph, picture.features, picture.layout, picture.valid, tokens)


def contours_of(
    picture: PictureFeatures,
    radius: float = defaults.METHOD_CONTOUR_RADIUS,
    scale: float = defaults.CONTOUR_SCALE,
) -> Graph:
    """The graph of the boundary map, at the size of the features. Thin boundaries survive."""
    assert picture.boundaries is not None
    strength = resize.area_max(picture.boundaries, picture.features.shape[2:])
    return intervening_contours(strength, radius, scale, defaults.FLOOR, pieces=picture.pieces)


def varies(features: Tensor) -> Tensor:
    """Bool `(B, 1)`. A constant picture's graph can be cut like any other, but holds one region."""
    values = features.detach().flatten(2)
    spans = values.amax(2) - values.amin(2)
    return (spans > _ROUNDING).any(1, keepdim=True)


def zero_signal(graph: Graph) -> Tensor:
    """A signal of one channel that is 0."""
    return torch.zeros_like(graph.degree)
