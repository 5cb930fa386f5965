"""Apply a classifier to every pixel, and clean up its probabilities by SegSALSA, tile by tile."""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from gpuseg.methods.lorsal.model import Fitted
from gpuseg.methods.segsalsa import solver
from gpuseg.methods.segsalsa.defaults import GUIDED_WEIGHT
from gpuseg.methods.segsalsa.step import State
from gpuseg.ops import nodata
from gpuseg.ops.grid import Grid
from gpuseg.ops.tiles import Tile
from gpuseg.pipelines.classify import class_size, defaults
from gpuseg.pipelines.classify.extraction import Extractor
from gpuseg.pipelines.classify.group import Group
from gpuseg.pipelines.classify.locality import spatial_prior


class Predictor(NamedTuple):
    """What gives each pixel's likelihoods: features, a classifier, and the spatial prior's power.

    Attributes:
        class_sizes: From `measure_class_sizes`.
        lifts_prior: Whether small classes are spared the prior.
    """

    extractor: Extractor
    fitted: Fitted
    locality: Tensor | float
    class_sizes: Tensor | None
    lifts_prior: bool = False


class Smoothing(NamedTuple):
    """How SegSALSA is run. A `weight` of None is chosen by class, and `start` is a state to resume."""

    weight: Tensor | None
    tol: float
    max_iter: int
    start: State | None


class SolvedTile(NamedTuple):
    """The answer on a tile's core.

    Attributes:
        field: The hidden field.
        probabilities: The classifier's own.
        likelihoods: Those with the spatial prior, as SegSALSA got them.
        state: SegSALSA's last state, if the tile is the whole picture.
    """

    tile: Tile
    field: Tensor
    probabilities: Tensor
    likelihoods: Tensor
    converged: Tensor
    iterations: Tensor
    state: State | None


def segment(group: Group, predictor: Predictor, smoothing: Smoothing) -> Iterator[SolvedTile]:
    """Each tile is solved when it is asked for, so that a huge picture's fields are never all held."""
    for tile in group.pictures.tiles:
        yield _solve_tile(group, predictor, smoothing, tile)


def _solve_tile(group: Group, predictor: Predictor, smoothing: Smoothing, tile: Tile) -> SolvedTile:
    pictures = group.pictures
    probabilities = _class_probabilities(predictor, tile)
    prior = _prior(group, predictor, probabilities, tile)
    weight, edges = _border_costs(predictor, smoothing, probabilities, tile)
    likelihoods = (probabilities + defaults.APPEARANCE_FLOOR) * prior
    likelihoods = (likelihoods / likelihoods.sum(1, keepdim=True)).contiguous()
    fixed = None
    if group.marks is not None:
        fixed = solver.class_numbers(group.marks[tile.wide], group.class_values)
    field, outcome = solver.solve(
        likelihoods,
        Grid(tuple(likelihoods.shape[2:]), pictures.grid.periodic, pictures.grid.scales),
        weight,
        edges,
        fixed,
        valid=nodata.part(pictures.valid, tile.wide),
        last=smoothing.start,
        tol=smoothing.tol,
        max_iter=smoothing.max_iter,
        name=None,
    )
    core = tile.core_in_wide
    return SolvedTile(
        tile=tile,
        field=field[core],
        probabilities=probabilities[core],
        likelihoods=likelihoods[core],
        converged=outcome.converged,
        iterations=outcome.iterations,
        state=None if pictures.is_tiled else outcome.state,
    )


def _prior(group: Group, predictor: Predictor, probabilities: Tensor, tile: Tile) -> Tensor | float:
    prior = spatial_prior(group, predictor.locality, tile)
    if predictor.class_sizes is None or not predictor.lifts_prior or not isinstance(prior, Tensor):
        return prior
    return class_size.lifted_prior(prior, probabilities, predictor.class_sizes)


def _border_costs(
    predictor: Predictor, smoothing: Smoothing, probabilities: Tensor, tile: Tile
) -> tuple[Tensor, Tensor]:
    """λ of each sample, and the factor on it at each pixel."""
    edges = predictor.extractor.edge_weights(tile)
    if smoothing.weight is not None:
        return smoothing.weight, edges
    learned = predictor.extractor.recipe.weight
    if learned is None:
        learned = edges.new_full((1,), GUIDED_WEIGHT)
    weight = learned.to(edges).expand(len(edges))
    if predictor.class_sizes is None:
        return weight, edges
    return weight, edges * class_size.weight_factors(weight, probabilities, predictor.class_sizes)


def _class_probabilities(predictor: Predictor, tile: Tile) -> Tensor:
    features = predictor.extractor.features(tile)
    by_pixel = predictor.fitted.probabilities(features.flatten(2).mT)
    return by_pixel.mT.unflatten(2, features.shape[2:])
