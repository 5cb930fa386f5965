"""`PixelClassifier`: what `classify` learned, in a form that serves other pictures."""

from dataclasses import dataclass, field
from typing import Self

from torch import Tensor

from gpuseg.methods.lorsal.model import Fitted
from gpuseg.pipelines.classify.features import Recipe
from gpuseg.storage import serialization
from gpuseg.storage.files import PathLike, reading

_KIND = "a pixel classifier"
# The version covers the features too: a change to `filter_bank` needs a new one.
_VERSION = 2


@dataclass(frozen=True, eq=False)
class PixelClassifier:
    """Get one from `classify(...).model` or `load`, and apply it with `classify(image, model=)`.

    Attributes:
        classes: The class values, in rising order.
        channels: The number of channels of the pictures that it takes.
        own_features: The number of channels of `features=` that it takes, or 0.
        backbone: The name and the weights' digest of the backbone that it needs, if any.
    """

    classes: tuple[int, ...]
    channels: int
    own_features: int
    _recipe: Recipe = field(repr=False)
    _fitted: Fitted = field(repr=False)
    backbone: str | None = None

    def save(self, path: PathLike) -> None:
        """Write it as a safetensors file."""
        parts: dict[str, Tensor | None] = {**self._recipe._asdict(), **self._fitted._asdict()}
        tensors = {name: part for name, part in parts.items() if part is not None}
        facts = {
            "classes": self.classes,
            "channels": self.channels,
            "own_features": self.own_features,
            "backbone": self.backbone,
        }
        serialization.save(path, _KIND, _VERSION, tensors, facts)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read one that `save` wrote."""
        with reading(path):
            tensors, facts = serialization.load(path, _KIND, _VERSION)
            recipe = {name: tensors.pop(name) for name in Recipe._fields if name in tensors}
            return cls(
                _recipe=Recipe(**recipe),
                classes=tuple(facts["classes"]),
                channels=facts["channels"],
                own_features=facts["own_features"],
                _fitted=Fitted(**tensors),
                backbone=facts.get("backbone"),
            )
