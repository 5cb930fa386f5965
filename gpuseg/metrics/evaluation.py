"""The Berkeley benchmark's summary of many pictures, each cut at several scales."""

from collections.abc import Iterable, Iterator, Sequence
from statistics import fmean
from typing import NamedTuple

import torch

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.image.raster import ImageLike
from gpuseg.metrics.borders import TOLERANCE, border_counts, borders_of
from gpuseg.metrics.objects import matched_f1
from gpuseg.metrics.pairs import Counts, Paired, Truth, paired
from gpuseg.metrics.pixels import dice, iou
from gpuseg.metrics.regions import Overlaps, object_part_counts


class Score(NamedTuple):
    """One measure over a data set.

    Attributes:
        ods: At the one scale that is best for the whole set.
        ois: At the best scale for each picture.
        scale: The index of the scale of `ods`.
        curve: The measure at each scale.
    """

    ods: float
    ois: float
    scale: int
    curve: tuple[float, ...]


def evaluate(
    pictures: Iterable[tuple[Sequence[ImageLike], Truth]],
    *,
    boundaries: bool = True,
    objects: bool = False,
) -> dict[str, Score]:
    """Score a data set as the Berkeley benchmark does.

    Args:
        pictures: For each picture, its label maps at the same number of scales, and its truth.
            Bool maps are borders, and get the boundary measure only.
        boundaries: Whether to include `boundary_f`, which takes most of the time. Volumes have none.
        objects: Whether to include `iou`, `dice` and `object_f1`, for which 0 is the background.
            Each is a mean over the pictures.

    Returns:
        The scores under the names of their functions. Covering and boundary counts are pooled over
        all people's annotations, so a picture with more of them weighs more.
    """
    # For each measure, a row for each picture and a column for each scale.
    tables: dict[str, list[list[Counts]]] = {}
    for scales, truth in pictures:
        for name, row in _picture_rows(
            scales, truth, boundaries=boundaries, objects=objects
        ).items():
            tables.setdefault(name, []).append(row)
    scale_counts = {len(row) for table in tables.values() for row in table}
    if len(scale_counts) != 1:
        raise InputError("evaluate needs at least one picture, and as many scales for each")
    return {name: _summary(name, table) for name, table in tables.items()}


def _picture_rows(
    scales: Sequence[ImageLike], truth: Truth, *, boundaries: bool, objects: bool
) -> dict[str, list[Counts]]:
    """Each measure's counts at each scale of one picture."""
    per_scale = list(_counts_per_scale(scales, truth, boundaries=boundaries, objects=objects))
    if not per_scale:
        return {}
    return {name: [counts[name] for counts in per_scale] for name in per_scale[0]}


def _counts_per_scale(
    scales: Sequence[ImageLike], truth: Truth, *, boundaries: bool, objects: bool
) -> Iterator[dict[str, Counts]]:
    true_borders = None
    previous = None
    for labels in scales:
        pair = paired(labels, truth)
        if boundaries and true_borders is None and pair.predicted.ndim == 2:
            true_borders = [borders_of(reference, pair.valid) for reference in pair.references]
        # Neighbouring scales often give the same labels, which are scored only once.
        if previous is None or not torch.equal(pair.predicted, previous):
            counts = _counts(pair, true_borders)
            if objects and pair.predicted.dtype != torch.bool:
                counts |= _object_counts(pair)
        previous = pair.predicted
        yield counts


def _counts(pair: Paired, true_borders: list[Array] | None) -> dict[str, Counts]:
    counts = {}
    if pair.predicted.dtype != torch.bool:
        counts = _region_counts(pair)
    if true_borders is not None:
        borders = borders_of(pair.predicted, pair.valid)
        counts["boundary_f"] = border_counts(borders, true_borders, TOLERANCE)
    return counts


def _region_counts(pair: Paired) -> dict[str, Counts]:
    """A plain mean is held as the recall of a `Counts`, so that all measures pool alike."""
    predicted, references = pair.scored()
    tables = [Overlaps.of(predicted, reference) for reference in references]
    area = predicted.numel() * len(tables)
    covering = fmean(table.covering() for table in tables)
    rand_index = fmean(table.rand_index() for table in tables)
    variation = fmean(table.variation() for table in tables)
    return {
        "covering": Counts(area * covering, area),
        "rand_index": Counts(rand_index, 1),
        "variation_of_information": Counts(variation, 1),
        "object_part_f": object_part_counts(tables),
    }


def _object_counts(pair: Paired) -> dict[str, Counts]:
    predicted, references = pair.scored()
    return {
        "iou": Counts(iou(predicted, references), 1),
        "dice": Counts(dice(predicted, references), 1),
        "object_f1": Counts(matched_f1(pair, 0.5), 1),
    }


def _summary(name: str, table: list[list[Counts]]) -> Score:
    def value(counts: Counts) -> float:
        return counts.f_measure if name.endswith("_f") else counts.recall

    def pooled(chosen: Iterable[Counts]) -> float:
        return value(Counts(*map(sum, zip(*chosen, strict=True))))

    best = min if name == "variation_of_information" else max
    curve = tuple(pooled(column) for column in zip(*table, strict=True))
    ods = best(curve)
    ois = pooled(best(row, key=value) for row in table)
    return Score(ods, ois, scale=curve.index(ods), curve=curve)
