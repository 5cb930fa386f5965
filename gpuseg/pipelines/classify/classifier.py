"""`PixelClassifier`: what `classify` learned, in a form that serves other pictures."""

from dataclasses import InitVar, dataclass, field
from typing import NamedTuple, Self

from torch import Tensor

from gpuseg.methods.lorsal.model import Fitted
from gpuseg.pipelines.classify.encoding import Encoding
from gpuseg.pipelines.classify.features import Recipe
from gpuseg.storage import serialization
from gpuseg.storage.files import PathLike, reading

_KIND = "a pixel classifier"
# The version covers the features too: a change to `filter_bank` needs a new one.
_VERSION = 3


class Additions(NamedTuple):
    """What format 3 adds: the encoding of the picture that was learned from, and any class sizes."""

    encoding: Encoding
    class_sizes: Tensor | None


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
    # It is no field, because the records of earlier jobs hold a digest of a model's fields.
    _added: InitVar[Additions | None] = None

    def __post_init__(self, added: Additions | None) -> None:
        vars(self)["_added"] = added  # The class is frozen.

    @property
    def _additions(self) -> Additions:
        """A model that was pickled before format 3 has none."""
        return vars(self).get("_added") or Additions(Encoding(), None)

    def save(self, path: PathLike) -> None:
        """Write it as a safetensors file."""
        parts: dict[str, Tensor | None] = {**self._recipe._asdict(), **self._fitted._asdict()}
        parts["class_sizes"] = self._additions.class_sizes
        tensors = {name: part for name, part in parts.items() if part is not None}
        facts = {
            "classes": self.classes,
            "channels": self.channels,
            "own_features": self.own_features,
            "backbone": self.backbone,
            "encoding": self._additions.encoding._asdict(),
        }
        serialization.save(path, _KIND, _VERSION, tensors, facts)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read one that `save` wrote."""
        with reading(path):
            tensors, facts = serialization.load(path, _KIND, _VERSION)
            recipe = {name: tensors.pop(name) for name in Recipe._fields if name in tensors}
            class_sizes = tensors.pop("class_sizes", None)
            return cls(
                _recipe=Recipe(**recipe),
                classes=tuple(facts["classes"]),
                channels=facts["channels"],
                own_features=facts["own_features"],
                _fitted=Fitted(**tensors),
                backbone=facts.get("backbone"),
                _added=Additions(Encoding(**facts.get("encoding", {})), class_sizes),
            )
