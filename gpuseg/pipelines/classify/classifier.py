"""`PixelClassifier`: what `classify` learned, in a form that serves other pictures."""

from collections.abc import Sequence
from dataclasses import InitVar, dataclass, field
from typing import Literal, Self

from torch import Tensor

from gpuseg.backbones.backbone import Source
from gpuseg.image.raster import ImageLike
from gpuseg.methods.lorsal.model import Fitted
from gpuseg.pipelines.classify import fitting
from gpuseg.pipelines.classify.additions import Additions
from gpuseg.pipelines.classify.encoding import Encoding
from gpuseg.pipelines.classify.features import Recipe
from gpuseg.pipelines.classify.normalization import Normalization
from gpuseg.storage import serialization
from gpuseg.storage.files import PathLike, reading

_KIND = "a pixel classifier"
# The version covers the features too: a change to `filter_bank` needs a new one.
_VERSION = 4


@dataclass(frozen=True, eq=False)
class PixelClassifier:
    """Get one from `fit`, `classify(...).model` or `load`. Apply it with `classify(image, model=)`.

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

    @property
    def normalization(self) -> str:
        """What is evened out between pictures: `"none"`, `"exposure"` or `"stain"`."""
        return self._additions.normalization.kind

    @classmethod
    def fit(
        cls,
        pictures: Sequence[ImageLike] | ImageLike,
        scribbles: Sequence[ImageLike | None] | ImageLike,
        *,
        backbone: Source | None = None,
        normalize: Literal["auto", "none", "exposure", "stain"] = "auto",
        seed: int = 0,
    ) -> Self:
        """Learn one model from the marks on several pictures.

        The features and the normalisation are chosen by cross-validation that holds out whole
        pictures.

        Args:
            pictures: A list of pictures of any sizes, or of volumes, all with one number of
                channels. Each may be a batch or a time-lapse. One of those may stand for the list.
            scribbles: A map for each: 0 where unmarked, else a class value that means the same in all.
                A picture need not have every class. None, or a frame without marks, is passed over.
            backbone: As for `classify`.
            normalize: `"exposure"` gives every picture the same median brightness, and `"stain"`
                gives each channel the same mean and deviation. `"auto"` takes what does best.
            seed: Seeds the choice of pixels to learn from.

        Examples:
            >>> import gpuseg, torch
            >>> picture = torch.tensor([0.1] * 8 + [0.9] * 8).repeat(8, 1)
            >>> dark, light = torch.zeros(2, 8, 16, dtype=torch.int64)
            >>> dark[4, 2], light[4, 13] = 1, 2
            >>> model = gpuseg.PixelClassifier.fit([picture, picture[:6]], [dark, light[:6]])
            >>> gpuseg.classify(picture.flip(1), model=model).labels[0, 6:10].tolist()
            [2, 2, 1, 1]
        """
        learned = fitting.fit(pictures, scribbles, backbone, normalize, seed)
        return cls(
            classes=learned.classes,
            channels=learned.channels,
            own_features=0,
            _recipe=learned.recipe,
            _fitted=learned.fitted,
            backbone=learned.backbone,
            _added=learned.additions,
        )

    def save(self, path: PathLike) -> None:
        """Write it as a safetensors file."""
        parts: dict[str, Tensor | None] = {**self._recipe._asdict(), **self._fitted._asdict()}
        parts["class_sizes"] = self._additions.class_sizes
        parts["reference_tones"] = self._additions.normalization.reference
        parts["palette"] = self._additions.palette
        tensors = {name: part for name, part in parts.items() if part is not None}
        facts = {
            "classes": self.classes,
            "channels": self.channels,
            "own_features": self.own_features,
            "backbone": self.backbone,
            "encoding": self._additions.encoding._asdict(),
            "normalization": self.normalization,
        }
        serialization.save(path, _KIND, _VERSION, tensors, facts)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read one that `save` wrote."""
        with reading(path):
            tensors, facts = serialization.load(path, _KIND, _VERSION)
            recipe = {name: tensors.pop(name) for name in Recipe._fields if name in tensors}
            additions = Additions(
                encoding=Encoding(**facts.get("encoding", {})),
                class_sizes=tensors.pop("class_sizes", None),
                normalization=Normalization(
                    facts.get("normalization", "none"), tensors.pop("reference_tones", None)
                ),
                palette=tensors.pop("palette", None),
            )
            return cls(
                _recipe=Recipe(**recipe),
                classes=tuple(facts["classes"]),
                channels=facts["channels"],
                own_features=facts["own_features"],
                _fitted=Fitted(**tensors),
                backbone=facts.get("backbone"),
                _added=additions,
            )
