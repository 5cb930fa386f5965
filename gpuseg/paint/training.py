"""What a picture's classes come from, where that is more than its own marks."""

import threading
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import torch

import gpuseg
from gpuseg.paint.picture import Array, Picture


class Example(NamedTuple):
    """A picture with its marks as they stood, at full size or on the cells of its preview."""

    picture: Picture
    marks: Array


class Training(NamedTuple):
    """Marked pictures, or else a `loaded` model. Equal stamps give equal models."""

    stamp: Hashable
    examples: tuple[Example, ...] = ()
    loaded: gpuseg.PixelClassifier | None = None

    @property
    def classes(self) -> set[int]:
        if self.loaded:
            return set(self.loaded.classes)
        marked = (example.marks[example.marks > 0] for example in self.examples)
        return {number for marks in marked for number in np.unique(marks).tolist()}


class Trainer:
    """Fits a model, and keeps the last one for previews and the last exact one."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._models: dict[bool, tuple[Hashable, gpuseg.PixelClassifier]] = {}
        self._lock = threading.Lock()

    def model(
        self, training: Training, backbone: gpuseg.Backbone | None, *, is_exact: bool
    ) -> gpuseg.PixelClassifier:
        if training.loaded:
            return training.loaded
        with self._lock:
            stamp, model = self._models.get(is_exact, (None, None))
            _, exact_model = self._models.get(True, (None, None))
        if model is not None and stamp == training.stamp:
            return model
        # A preview is three times as quick if it takes the exact model's normalisation.
        options = {} if is_exact or not exact_model else {"normalize": exact_model.normalization}
        pictures = [x.picture.solved_on(is_exact=is_exact) for x in training.examples]
        model = gpuseg.PixelClassifier.fit(
            [picture.to(self._device) for picture in pictures],
            [x.picture.as_map(x.marks) for x in training.examples],
            backbone=backbone,
            **options,  # type: ignore[arg-type]
        )
        with self._lock:
            self._models[is_exact] = training.stamp, model
        return model
