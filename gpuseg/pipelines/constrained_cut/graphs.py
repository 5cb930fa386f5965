"""The graph of a picture for a cut with a prior, and features for a graph without a picture."""

from torch import Tensor

from gpuseg.graph import eigen
from gpuseg.graph.affinity import gaussian_affinity
from gpuseg.graph.base import Graph
from gpuseg.pipelines.constrained_cut import defaults


def cut_graph(features: Tensor, pieces: Tensor | None) -> Graph:
    """Its affinities can be sharp, since a prior stops the cut from isolating a few pixels."""
    return gaussian_affinity(
        features,
        defaults.GRAPH_RADIUS,
        defaults.GRAPH_SHARPNESS,
        defaults.GRAPH_FLOOR,
        pieces=pieces,
    )


def rough_eigenpairs(graph: Graph, count: int, seed: int) -> eigen.Eigenpairs:
    """The smallest ones. They only guide a later stage, so stopping short gives no warning."""
    return eigen.smallest(
        graph,
        count,
        seed=seed,
        tol=defaults.EIGENVECTOR_TOL,
        max_iter=defaults.EIGENVECTOR_STEPS,
        name=None,
    )
