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
    areas = _intersections_and_unions(prediction, truth)
    return fmean(2 * intersection / (intersection + union) for intersection, union in areas)


def f1(prediction: ImageLike, truth: Truth) -> float:
    """The harmonic mean of precision and recall of a mask, which is `dice` by another name."""
    return dice(prediction, truth)


def iou(prediction: ImageLike, truth: Truth) -> float:
    """|A∩B| / |A∪B| of the pixels that are not 0. Two empty masks score 1."""
    areas = _intersections_and_unions(prediction, truth)
    return fmean(intersection / union for intersection, union in areas)


def accuracy(prediction: ImageLike, truth: Truth) -> float:
    """The share of pixels whose labels are equal."""
    predicted, references = paired(prediction, truth).scored()
    matches = (predicted.double() == reference.double() for reference in references)
    return fmean(float(match.double().mean()) for match in matches)


def psnr(prediction: ImageLike, truth: Truth, *, peak: float = 1.0) -> float:
    """10 log₁₀(peak² / mean squared error), in dB. uint8 and uint16 are scaled to 0–`peak`."""
    peak = checks.number("peak", peak)
    predicted, references = paired(prediction, truth, labels=False).scored()
    levels = _levels(predicted, peak)
    errors = ((levels - _levels(reference, peak)).square().mean() for reference in references)
    return fmean(float(10 * torch.log10(peak**2 / error)) for error in errors)


def _levels(picture: Tensor, peak: float) -> Tensor:
    if picture.dtype in (torch.uint8, torch.uint16):
        return picture.double() * (peak / torch.iinfo(picture.dtype).max)
    return picture.double()


def _intersections_and_unions(prediction: ImageLike, truth: Truth) -> list[tuple[int, int]]:
    """The two areas for each reference. Two empty masks count as a perfect match."""
    predicted, references = paired(prediction, truth).scored()
    mask = predicted.bool()
    areas = []
    for reference in references:
        intersection = int((mask & reference.bool()).sum())
        union = int((mask | reference.bool()).sum())
        areas.append((intersection, union) if union else (1, 1))
    return areas
