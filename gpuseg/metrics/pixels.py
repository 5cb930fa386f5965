"""Scores that compare pixel with pixel."""

from statistics import fmean

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.image.raster import ImageLike
from gpuseg.metrics.pairs import Truth, paired


def dice(prediction: ImageLike, truth: Truth) -> float:
    """2|A∩B| / (|A| + |B|) of the pixels that are not 0. Two empty masks score 1.

    >>> dice(torch.tensor([1, 1, 1, 0]), torch.tensor([1, 0, 0, 0]))
    0.5
    """
    return fmean(2 * both / (both + either) for both, either in _overlaps(prediction, truth))


def f1(prediction: ImageLike, truth: Truth) -> float:
    """The harmonic mean of precision and recall of a mask, which is `dice` by another name."""
    return dice(prediction, truth)


def iou(prediction: ImageLike, truth: Truth) -> float:
    """|A∩B| / |A∪B| of the pixels that are not 0. Two empty masks score 1."""
    return fmean(both / either for both, either in _overlaps(prediction, truth))


def accuracy(prediction: ImageLike, truth: Truth) -> float:
    """The share of pixels whose labels are equal."""
    predicted, truths = paired(prediction, truth).scored()
    return fmean(float((predicted.double() == one.double()).double().mean()) for one in truths)


def psnr(prediction: ImageLike, truth: Truth, *, peak: float = 1.0) -> float:
    """10 log₁₀(peak² / mean squared error), in dB. uint8 and uint16 are scaled to 0–`peak`."""
    peak = checks.number("peak", peak)
    predicted, truths = paired(prediction, truth, labels=False).scored()
    errors = ((_levels(predicted, peak) - _levels(one, peak)).square().mean() for one in truths)
    return fmean(float(10 * torch.log10(peak**2 / error)) for error in errors)


def _levels(picture: Tensor, peak: float) -> Tensor:
    if picture.dtype in (torch.uint8, torch.uint16):
        return picture.double() * (peak / torch.iinfo(picture.dtype).max)
    return picture.double()


def _overlaps(prediction: ImageLike, truth: Truth) -> list[tuple[int, int]]:
    predicted, truths = paired(prediction, truth).scored()
    mask = predicted.bool()
    counts = [(int((mask & one.bool()).sum()), int((mask | one.bool()).sum())) for one in truths]
    return [(both, either) if either else (1, 1) for both, either in counts]
