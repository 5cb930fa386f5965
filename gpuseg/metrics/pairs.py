"""Line a prediction up with each of its truths."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.image.arrays import tensor_and_mask
from gpuseg.image.raster import ImageLike, Raster
from gpuseg.scribbles.maps import numbers_in

Truth: TypeAlias = ImageLike | Sequence[ImageLike]


class Counts(NamedTuple):
    """Recall is `found` of `wanted`, and precision is `right` of `offered`."""

    found: float
    wanted: float
    right: float
    offered: float

    @property
    def f(self) -> float:
        """Their harmonic mean. Offering nothing where nothing is wanted scores 1."""
        if not self.wanted or not self.offered:
            return float(self.wanted == self.offered)
        recall, precision = self.found / self.wanted, self.right / self.offered
        return 2 * recall * precision / (recall + precision or 1)


class Paired(NamedTuple):
    """Checked CPU tensors of one shape, and the pixels to score, or None for all."""

    predicted: Tensor
    truths: list[Tensor]
    valid: Tensor | None

    def scored(self) -> tuple[Tensor, list[Tensor]]:
        """The pixels that count."""
        if self.valid is None:
            return self.predicted, self.truths
        return self.predicted[self.valid], [one[self.valid] for one in self.truths]


def paired(prediction: ImageLike, truth: Truth, *, labels: bool = True) -> Paired:
    """Pixels that are missing from any of them do not count. In `labels`, those include −1."""
    given = truth if isinstance(truth, list | tuple) else [truth]
    found = [_with_gaps("prediction", prediction), *(_with_gaps("truth", one) for one in given)]
    maps = [values for values, _ in found]
    if len(maps) == 1 or maps[0].numel() == 0:
        raise InputError("there is nothing to score: prediction or truth is empty")
    for one in maps[1:]:
        if one.shape != maps[0].shape:
            raise InputError(
                f"prediction has shape {tuple(maps[0].shape)} and truth {tuple(one.shape)}; "
                "they must be the same"
            )
    missing = [mask for _, mask in found if mask is not None]
    signed = [x for x in maps if x.dtype.is_signed and not x.is_floating_point() and x.min() == -1]
    # Two maps of −1 and 1 are signs, not labels with gaps.
    if labels and signed and not all(x.dtype.is_signed and (x.abs() == 1).all() for x in maps):
        missing += [x == -1 for x in signed]
    valid = ~torch.stack(missing).any(0) if missing else None
    if valid is not None and not valid.any():
        raise InputError("there is nothing to score: no pixel is valid in both")
    for index, one in enumerate(maps):
        if one.is_floating_point():
            checks.finite(
                "truth" if index else "prediction", one if valid is None else one.where(valid, 0)
            )
    return Paired(maps[0], maps[1:], valid)


def _with_gaps(name: str, value: object) -> tuple[Tensor, Tensor | None]:
    values, missing = (
        numbers_in(name, value) if isinstance(value, Raster) else tensor_and_mask(name, value)
    )
    if missing is not None and missing.ndim < values.ndim:
        missing = missing.unsqueeze(-len(value.sizes("ZYX")) - 1).expand_as(values)  # type: ignore[attr-defined]
    return values.detach().cpu(), None if missing is None else missing.cpu()
