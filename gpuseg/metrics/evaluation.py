"""The Berkeley benchmark's summary of many pictures, each cut at several scales."""

from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch

from gpuseg.core.errors import InputError
from gpuseg.image.raster import ImageLike
from gpuseg.metrics.borders import border_counts, borders_of
from gpuseg.metrics.pairs import Counts, Paired, Truth, paired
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
    pictures: Iterable[tuple[Sequence[ImageLike], Truth]], *, boundaries: bool = True
) -> dict[str, Score]:
    """Score a data set as the Berkeley benchmark does.

    Args:
        pictures: For each picture, its label maps at the same number of scales, and its truth.
            Bool maps are borders, and get the boundary measure only.
        boundaries: Whether to include `boundary_f`, which takes most of the time. Volumes have none.

    Returns:
        The scores under the names of their functions. Covering and boundary counts are pooled over
        all people's truths, so a picture with more of them weighs more.
    """
    rows: dict[str, list[list[Counts]]] = {}
    for scales, truth in pictures:
        found: list[dict[str, Counts]] = []
        lines = last = None
        for labels in scales:
            pair = paired(labels, truth)
            if boundaries and lines is None and pair.predicted.ndim == 2:
                lines = [borders_of(one, pair.valid) for one in pair.truths]
            same = last is not None and torch.equal(pair.predicted, last)
            found.append(found[-1] if same else _counts(pair, lines))
            last = pair.predicted
        for name in found[0] if found else ():
            rows.setdefault(name, []).append([counts[name] for counts in found])
    if not rows or len({len(row) for table in rows.values() for row in table}) > 1:
        raise InputError("evaluate needs at least one picture, and as many scales for each")
    return {name: _summary(name, table) for name, table in rows.items()}


def _counts(pair: Paired, lines: list[np.ndarray] | None) -> dict[str, Counts]:
    """Plain means are kept as the recall of a `Counts`, so that all measures pool alike."""
    counts, (predicted, truths) = {}, pair.scored()
    if predicted.dtype != torch.bool:
        tables = [Overlaps.of(predicted, one) for one in truths]
        area = predicted.numel() * len(tables)
        counts = {
            "covering": Counts(area * fmean(table.covering() for table in tables), area, 0, 0),
            "rand_index": Counts(fmean(table.rand_index() for table in tables), 1, 0, 0),
            "variation_of_information": Counts(
                fmean(table.variation() for table in tables), 1, 0, 0
            ),
            "object_part_f": object_part_counts(tables),
        }
    if lines is not None:
        counts["boundary_f"] = border_counts(borders_of(pair.predicted, pair.valid), lines)
    return counts


def _summary(name: str, table: list[list[Counts]]) -> Score:
    def value(counts: Counts) -> float:
        return counts.f if name.endswith("_f") else counts.found / counts.wanted

    def pooled(chosen: Iterable[Counts]) -> float:
        return value(Counts(*map(sum, zip(*chosen, strict=True))))

    best = min if name == "variation_of_information" else max
    curve = tuple(pooled(column) for column in zip(*table, strict=True))
    return Score(
        best(curve), pooled(best(row, key=value) for row in table), curve.index(best(curve)), curve
    )
