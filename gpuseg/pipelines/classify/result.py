"""`ClassifyResult`, and the tensors in which it is put together."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from types import EllipsisType

import torch
from torch import Tensor

from gpuseg.core.errors import InputError
from gpuseg.methods.segsalsa.hidden_field import SegsalsaResult
from gpuseg.methods.segsalsa.step import State
from gpuseg.pipelines.classify.classifier import PixelClassifier
from gpuseg.pipelines.classify.group import Group
from gpuseg.pipelines.classify.pictures import Pictures
from gpuseg.pipelines.classify.segmentation import SolvedTile
from gpuseg.pipelines.classify.warm_start import WarmStart


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ClassifyResult(SegsalsaResult):
    """What `classify` returns.

    Attributes:
        labels: Each pixel's class value, or −1 where data is missing.
        field: The hidden field, with one channel for each of `classes`.
        probabilities: The classifier's for each pixel alone, likewise.
        classes: The class values of the whole batch, in rising order.
        models: The classifier of each sample.
    """

    probabilities: Tensor
    classes: tuple[int, ...]
    models: tuple[PixelClassifier, ...]
    _warm_start: WarmStart | None = dataclasses.field(default=None, repr=False)

    @property
    def model(self) -> PixelClassifier:
        """The classifier, where there was one picture."""
        if len(self.models) != 1:
            raise InputError(
                f"there is a classifier for each of {len(self.models)} samples; use models"
            )
        return self.models[0]


class Mosaic:
    """The answer for a whole batch, filled in a group and a tile at a time.

    Without `keep_fields`, its `field` and `probabilities` have no channels.
    """

    def __init__(self, pictures: Pictures, classes: tuple[int, ...], *, keep_fields: bool) -> None:
        self._classes = classes
        self._keep_fields = keep_fields
        like = pictures.like
        count = len(pictures.raw)
        channels = len(classes) if keep_fields else 0
        self.field = like.new_zeros(count, channels, *pictures.grid.shape)
        self.probabilities = torch.zeros_like(self.field)
        self.labels = like.new_empty(count, *pictures.grid.shape, dtype=torch.int64)
        self.converged = like.new_ones(count, dtype=torch.bool)
        self.iterations = like.new_zeros(count, dtype=torch.int64)

    def paste(self, group: Group, solved: Iterable[SolvedTile]) -> State | None:
        """Write in a group's tiles. Returns the `state` of the last."""
        samples = group.samples
        numbers = [self._classes.index(value) for value in group.classes]
        channels = torch.tensor(numbers, device=self.labels.device)
        state = None
        for part in solved:
            core = part.tile.core
            self.labels[samples][core] = group.class_values[part.field.max(1).indices]
            if self._keep_fields:
                window: tuple[Tensor | slice | EllipsisType, ...] = (samples, channels, *core)
                self.field[window] = part.field
                self.probabilities[window] = part.probabilities
            self.converged[samples] &= part.converged
            self.iterations[samples] = self.iterations[samples].maximum(part.iterations)
            state = part.state
        return state
