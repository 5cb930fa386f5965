"""The first stage of `ncut` and `pfe`: from the caller's input to the graph that is solved."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from gpuseg.backbones.backbone import Source
from gpuseg.graph.base import Graph
from gpuseg.graph.inputs import ImageOrGraph, PictureFeatures, as_features, as_graph
from gpuseg.image.inputs import Layout
from gpuseg.image.raster import ImageLike
from gpuseg.pipelines.hierarchy.pipeline import backbone_boundaries


class WorkingGraph(NamedTuple):
    """A graph to solve, and the way from its nodes back to the caller's input.

    Attributes:
        graph: The caller's own, or that of the reduced picture.
        layout: How results go back to the caller.
        valid: Where the input has data, at its full size.
        picture: The picture at full size, or None if the caller gave a graph.
        reduced: The same at the graph's size.
    """

    graph: Graph
    layout: Layout
    valid: Tensor | None
    picture: PictureFeatures | None = None
    reduced: PictureFeatures | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """How the input's pixels or nodes are laid out."""
        if self.picture is None:
            return self.graph.shape
        return tuple(self.picture.features.shape[2:])

    @property
    def features(self) -> Tensor | None:
        """Those of the graph's nodes, if they are pixels."""
        return None if self.reduced is None else self.reduced.features

    def enlarged(self, signal: Tensor) -> Tensor:
        """A signal on the graph, at the input's size."""
        if self.picture is None or self.reduced is None:
            return signal
        return self.picture.enlarged(signal, self.reduced)


def build_graph(
    image_or_graph: ImageOrGraph,
    connect: Callable[[PictureFeatures], Graph],
    *,
    features: ImageLike | None,
    boundaries: ImageLike | None,
    backbone: Source | None,
    working_pixels: int | None,
) -> WorkingGraph:
    """A given graph, or the one that `connect` builds of the reduced picture."""
    graph = as_graph(image_or_graph, features, boundaries, backbone)
    if graph is not None:
        return WorkingGraph(graph, Layout(graph.batched), graph.valid)
    assert not isinstance(image_or_graph, Graph)
    if backbone is not None:
        boundaries = backbone_boundaries(image_or_graph, boundaries, backbone)
    picture = as_features(image_or_graph, features, boundaries)
    reduced = picture.reduced(working_pixels)
    return WorkingGraph(connect(reduced), picture.layout, picture.valid, picture, reduced)
