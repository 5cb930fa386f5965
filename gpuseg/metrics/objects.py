"""Scores of numbered objects, such as nuclei. 0 is the background."""

from statistics import fmean

import numpy as np
import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.image.raster import ImageLike
from gpuseg.metrics.pairs import Paired, Truth, paired
from gpuseg.metrics.regions import Overlaps


def object_f1(prediction: ImageLike, truth: Truth, *, threshold: float = 0.5) -> float:
    """The F1 of objects, where a predicted and a true one match if their IoU is over `threshold`.

    The objects of a mask, which has only one value besides 0, are its connected pieces. `threshold`
    is from 0.5 to 1, so that no object can match twice. With no objects in either, it is 1.

    >>> object_f1(torch.tensor([1, 1, 1, 0, 2, 0]), torch.tensor([5, 5, 0, 0, 0, 7]))
    0.5
    """
    threshold = checks.number("threshold", threshold, least=0.5, most=1)
    return matched_f1(paired(prediction, truth), threshold)


def matched_f1(pair: Paired, threshold: float) -> float:
    """The mean over the references."""
    as_objects = Paired(
        _numbered(pair.predicted), list(map(_numbered, pair.references)), pair.valid
    )
    predicted, references = as_objects.scored()
    return fmean(_f1(predicted, reference, threshold) for reference in references)


def _numbered(labels: Tensor) -> Tensor:
    from scipy import ndimage

    labels = labels.long().clamp(min=0)
    if ((labels == 0) | (labels == labels.max())).all():
        return torch.from_numpy(ndimage.label(labels.numpy())[0]).long()
    return labels


def _f1(predicted: Tensor, reference: Tensor, threshold: float) -> float:
    # With one more pixel of background in both, the background is always region 0.
    table = Overlaps.of(*(torch.cat([x.flatten(), x.new_zeros(1)]) for x in (predicted, reference)))
    is_match = (
        (table.shared > threshold * table.unions()) & (table.predicted > 0) & (table.true > 0)
    )
    objects = len(table.predicted_areas) + len(table.true_areas) - 2
    return 2 * int(np.count_nonzero(is_match)) / objects if objects else 1.0
