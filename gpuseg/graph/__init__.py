"""Weighted, undirected graphs over pixels or any other nodes.

A signal on a graph is `(B, C, *graph.shape)`: one or more values for each node.
"""

from gpuseg.graph.affinity import color_graph, contour_graph, feature_graph
from gpuseg.graph.base import Graph
from gpuseg.graph.eigen import Eigenpairs, eigenvectors
from gpuseg.graph.pixel import PixelGraph
from gpuseg.graph.sparse import SparseGraph

__all__ = [
    "Eigenpairs",
    "Graph",
    "PixelGraph",
    "SparseGraph",
    "color_graph",
    "contour_graph",
    "eigenvectors",
    "feature_graph",
]
