"""Scores of one partition against another. The numbers that the regions have do not matter."""

from statistics import fmean
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from torch import Tensor

from gpuseg.image.raster import ImageLike
from gpuseg.metrics.pairs import Counts, Truth, paired

Array: TypeAlias = np.ndarray[Any, Any]

# A region is an object from this overlap on, or else a part from the second, which earns the third.
_OBJECT, _PART, _PART_CREDIT = 0.9, 0.25, 0.1


class Overlaps(NamedTuple):
    """The pairs of a predicted and a true region that meet, their common area, and all areas."""

    ours: Array
    theirs: Array
    shared: Array
    our_areas: Array
    their_areas: Array

    @classmethod
    def of(cls, prediction: Tensor, truth: Tensor) -> "Overlaps":
        first, second = (_numbered(labels.numpy().ravel()) for labels in (prediction, truth))
        width = second.max() + 1
        codes = first * width + second
        if (first.max() + 1) * width > 16 * len(codes):
            pairs, shared = np.unique(codes, return_counts=True)
        else:  # Counting beats sorting, where the table is small enough.
            table = np.bincount(codes)
            pairs, shared = np.flatnonzero(table), table[table > 0]
        return cls(
            pairs // width,
            pairs % width,
            shared.astype(float),
            np.bincount(first),
            np.bincount(second),
        )

    def covering(self) -> float:
        best = np.zeros(len(self.their_areas))
        union = self.our_areas[self.ours] + self.their_areas[self.theirs] - self.shared
        np.maximum.at(best, self.theirs, self.shared / union)
        return float(best @ self.their_areas / self.shared.sum())

    def rand_index(self) -> float:
        total = self.shared.sum()
        squares = (
            (self.our_areas**2.0).sum() + (self.their_areas**2.0).sum() - 2 * (self.shared**2).sum()
        )
        return float(1 - squares / max(total * (total - 1), 1))

    def variation(self) -> float:
        ratios = (
            self.our_areas[self.ours] / self.shared * self.their_areas[self.theirs] / self.shared
        )
        return float(self.shared @ np.log2(ratios) / self.shared.sum())


def _numbered(labels: Array) -> Array:
    if labels.dtype.kind in "iu" and labels.min() >= 0 and labels.max() < labels.size:
        return (np.cumsum(np.bincount(labels.astype(np.int64)) > 0) - 1)[labels]
    return np.unique(labels, return_inverse=True)[1]


def overlaps(prediction: ImageLike, truth: Truth) -> list[Overlaps]:
    predicted, truths = paired(prediction, truth).scored()
    return [Overlaps.of(predicted, one) for one in truths]


def covering(prediction: ImageLike, truth: Truth) -> float:
    """The mean, over pixels, of the best IoU that their true region has with a predicted one."""
    return fmean(table.covering() for table in overlaps(prediction, truth))


def rand_index(prediction: ImageLike, truth: Truth) -> float:
    """The share of pairs of pixels on which both agree. Over several truths, this is the PRI."""
    return fmean(table.rand_index() for table in overlaps(prediction, truth))


def variation_of_information(prediction: ImageLike, truth: Truth) -> float:
    """The two conditional entropies, summed, in bits. Lower is better."""
    return fmean(table.variation() for table in overlaps(prediction, truth))


def object_part_f(prediction: ImageLike, truth: Truth) -> float:
    """The F-measure for objects and parts (Pont-Tuset and Marques, 2013).

    A region that matches one on the other side by 90% both ways earns 1. One that lies within
    another and fills a quarter of it earns 0.1. One that is split earns the share that its pieces
    cover. The smallest regions, together 1% of the picture, are not counted.
    """
    return object_part_counts(overlaps(prediction, truth)).f


def object_part_counts(tables: list[Overlaps]) -> Counts:
    """Precision and recall, each as a share of 1."""
    ours = [
        _credits(t.ours, t.shared / t.our_areas[t.ours], t.shared / t.their_areas[t.theirs])
        for t in tables
    ]
    objects, parts, pieces = np.transpose(ours, (1, 0, 2))
    precision = _earned(objects.max(0), parts.max(0), pieces.mean(0))[_counted(tables[0].our_areas)]
    recalls = []
    for t in tables:
        credits = _credits(
            t.theirs, t.shared / t.their_areas[t.theirs], t.shared / t.our_areas[t.ours]
        )
        recalls.append(_earned(*credits)[_counted(t.their_areas)])
    recall = np.concatenate(recalls)
    return Counts(float(recall.mean()), 1, float(precision.mean()), 1)


def _credits(region: Array, own: Array, other: Array) -> tuple[Array, Array, Array]:
    """For each region: its matches as an object and as a part, and how much its pieces cover."""
    within, holds = own >= _OBJECT, other >= _OBJECT
    return (
        np.bincount(region, within & holds),
        np.bincount(region, within & (other >= _PART)),
        np.bincount(region, own * (holds & ~within)),
    )


def _earned(objects: Array, parts: Array, pieces: Array) -> Array:
    return np.where(objects > 0, 1, np.where(parts > 0, _PART_CREDIT, pieces))


def _counted(areas: Array) -> Array:
    order = np.argsort(-areas, kind="stable")
    return order[np.cumsum(areas[order]) - areas[order] < 0.99 * areas.sum()]
