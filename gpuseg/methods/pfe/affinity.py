"""The paper's two affinities: by colour, and by intervening contours."""

from gpuseg.graph.affinity import gaussian_affinity
from gpuseg.graph.base import Graph
from gpuseg.graph.inputs import PictureFeatures, contours_of
from gpuseg.methods.pfe import defaults


def affinity_graph(picture: PictureFeatures, radius: float) -> Graph:
    """The picture's graph, by its boundary map if it has one, and else by its features."""
    if picture.boundaries is not None:
        return contours_of(picture, radius, defaults.CONTOUR_SCALE)
    return gaussian_affinity(
        picture.features, radius, defaults.SHARPNESS, defaults.AFFINITY_FLOOR, pieces=picture.pieces
    )
