"""Scores of one partition against another. The numbers that the regions have do not matter."""

from statistics import fmean
from typing import NamedTuple

import numpy as np
from torch import Tensor

from gpuseg.core.tensors import Array
from gpuseg.image.raster import ImageLike
from gpuseg.metrics.pairs import Counts, Truth, paired

# The constants of Pont-Tuset and Marques: the overlap from which a region is an object, that from
# which it is a part, what a part earns, and the share of the picture whose regions are counted.
_OBJECT_OVERLAP = 0.9
_PART_OVERLAP = 0.25
_PART_CREDIT = 0.1
_COUNTED_AREA = 0.99
# Counting beats sorting while the dense table has at most this many entries for each pixel.
_MAX_TABLE_RATIO = 16


class Overlaps(NamedTuple):
    """A sparse contingency table, with an entry for each predicted and true region that meet.

    Attributes:
        predicted: Each entry's predicted region.
        true: Each entry's true region.
        shared: Each entry's area.
        predicted_areas: The area of each predicted region.
        true_areas: The area of each true region.
    """

    predicted: Array
    true: Array
    shared: Array
    predicted_areas: Array
    true_areas: Array

    @classmethod
    def of(cls, prediction: Tensor, truth: Tensor) -> "Overlaps":
        rows = _renumbered(prediction.numpy().ravel())
        columns = _renumbered(truth.numpy().ravel())
        width = columns.max() + 1
        codes = rows * width + columns
        if (rows.max() + 1) * width > _MAX_TABLE_RATIO * len(codes):
            entries, shared = np.unique(codes, return_counts=True)
        else:
            table = np.bincount(codes)
            entries = np.flatnonzero(table)
            shared = table[entries]
        return cls(
            predicted=entries // width,
            true=entries % width,
            shared=shared.astype(float),
            predicted_areas=np.bincount(rows),
            true_areas=np.bincount(columns),
        )

    def transposed(self) -> "Overlaps":
        """With the roles of prediction and truth exchanged."""
        return Overlaps(
            self.true, self.predicted, self.shared, self.true_areas, self.predicted_areas
        )

    def unions(self) -> Array:
        """The area of each entry's two regions together."""
        return self.predicted_areas[self.predicted] + self.true_areas[self.true] - self.shared

    def covering(self) -> float:
        best_iou = np.zeros(len(self.true_areas))
        np.maximum.at(best_iou, self.true, self.shared / self.unions())
        return float(best_iou @ self.true_areas / self.shared.sum())

    def rand_index(self) -> float:
        total = self.shared.sum()
        joined_in_prediction = (self.predicted_areas**2.0).sum()
        joined_in_truth = (self.true_areas**2.0).sum()
        joined_in_both = (self.shared**2).sum()
        disagreements = joined_in_prediction + joined_in_truth - 2 * joined_in_both
        return float(1 - disagreements / max(total * (total - 1), 1))

    def variation(self) -> float:
        predicted_areas = self.predicted_areas[self.predicted]
        true_areas = self.true_areas[self.true]
        ratios = predicted_areas / self.shared * true_areas / self.shared
        return float(self.shared @ np.log2(ratios) / self.shared.sum())


class _Matches(NamedTuple):
    """For each region: its matches as an object and as a part, and the share that its pieces cover."""

    objects: Array
    parts: Array
    fragments: Array

    def credit(self) -> Array:
        unless_object = np.where(self.parts > 0, _PART_CREDIT, self.fragments)
        return np.where(self.objects > 0, 1, unless_object)


def _renumbered(labels: Array) -> Array:
    """The labels as 0, 1, 2, … in their own order."""
    if labels.dtype.kind in "iu" and labels.min() >= 0 and labels.max() < labels.size:
        return (np.cumsum(np.bincount(labels.astype(np.int64)) > 0) - 1)[labels]
    return np.unique(labels, return_inverse=True)[1]


def overlaps(prediction: ImageLike, truth: Truth) -> list[Overlaps]:
    predicted, references = paired(prediction, truth).scored()
    return [Overlaps.of(predicted, reference) for reference in references]


def covering(prediction: ImageLike, truth: Truth) -> float:
    """The mean, over pixels, of the best IoU that their true region has with a predicted one."""
    return fmean(table.covering() for table in overlaps(prediction, truth))


def rand_index(prediction: ImageLike, truth: Truth) -> float:
    """The share of pairs of pixels on which both agree. Over several people, this is the PRI."""
    return fmean(table.rand_index() for table in overlaps(prediction, truth))


def variation_of_information(prediction: ImageLike, truth: Truth) -> float:
    """The two conditional entropies, summed, in bits. Lower is better."""
    return fmean(table.variation() for table in overlaps(prediction, truth))


def object_part_f(prediction: ImageLike, truth: Truth) -> float:
    """The F-measure for objects and parts (Pont-Tuset and Marques, 2013).

    A region that matches one of the other partition by 90% both ways earns 1. One that lies within
    another and fills a quarter of it earns 0.1. One that is split earns the share that its pieces
    cover. The smallest regions, together 1% of the picture, are not counted.
    """
    return object_part_counts(overlaps(prediction, truth)).f_measure


def object_part_counts(tables: list[Overlaps]) -> Counts:
    """Precision and recall, each as a share of 1."""
    return Counts(recalled=_recall(tables), relevant=1, correct=_precision(tables), predicted=1)


def _precision(tables: list[Overlaps]) -> float:
    """A predicted region is an object or a part if it is one for anybody."""
    objects, parts, fragments = np.stack([_matches(table) for table in tables], axis=1)
    credit = _Matches(objects.max(0), parts.max(0), fragments.mean(0)).credit()
    return float(credit[_counted(tables[0].predicted_areas)].mean())


def _recall(tables: list[Overlaps]) -> float:
    credits = [
        _matches(table.transposed()).credit()[_counted(table.true_areas)] for table in tables
    ]
    return float(np.concatenate(credits).mean())


def _matches(table: Overlaps) -> _Matches:
    """How each predicted region matches the true ones."""
    own_share = table.shared / table.predicted_areas[table.predicted]
    other_share = table.shared / table.true_areas[table.true]
    lies_within = own_share >= _OBJECT_OVERLAP
    contains = other_share >= _OBJECT_OVERLAP
    return _Matches(
        objects=np.bincount(table.predicted, lies_within & contains),
        parts=np.bincount(table.predicted, lies_within & (other_share >= _PART_OVERLAP)),
        fragments=np.bincount(table.predicted, np.where(contains & ~lies_within, own_share, 0)),
    )


def _counted(areas: Array) -> Array:
    """The indices of the largest regions, which together fill nearly all of the picture."""
    order = np.argsort(-areas, kind="stable")
    area_before = np.cumsum(areas[order]) - areas[order]
    return order[area_before < _COUNTED_AREA * areas.sum()]
