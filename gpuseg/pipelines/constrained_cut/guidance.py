"""The `scribbles`, `prior` and `constraints` of `dncut`, checked, and the classes that they name."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.tensors import as_float
from gpuseg.graph.inputs import Scene
from gpuseg.image.inputs import alongside, as_batch
from gpuseg.image.raster import ImageLike
from gpuseg.methods.dncut.constraints import Constraint
from gpuseg.scribbles.maps import as_map, as_scribbles, channel_values, classes_in, numbers_in

Prior = Literal["gmm", "nearest", "none"] | ImageLike | None

MAX_CLASSES = 64
# How far rounding may take a probability outside 0 to 1.
_ROUNDING = 1e-6


class Guidance(NamedTuple):
    """What the caller knows of the classes.

    Attributes:
        marks: The scribbles, `(B, 1, *shape)`, or None if nothing is marked.
        probabilities: The caller's own prior, `(B, 1 or K, *shape)`, if there is one.
        model: The name of the prior to model, if one was named.
        classes: The labels. Of two, the first is the positive side; more are in rising order.
    """

    marks: Tensor | None
    probabilities: Tensor | None
    model: str | None
    classes: list[int]

    @property
    def is_multiclass(self) -> bool:
        return len(self.classes) > 2

    @property
    def classes_to_cut(self) -> list[int]:
        """Each of these is cut against the rest. Two classes need only one cut."""
        return self.classes if self.is_multiclass else self.classes[:1]

    @property
    def sets_class_count(self) -> bool:
        """A prior of one channel does not, so it may guide a cut into any number of regions."""
        if self.marks is not None:
            return True
        return self.probabilities is not None and self.probabilities.shape[1] > 1


def as_constraints(given: Constraint | Sequence[Constraint]) -> list[Constraint]:
    constraints = [given] if isinstance(given, Constraint) else list(given)
    if not all(isinstance(constraint, Constraint) for constraint in constraints):
        raise InputError(f"constraints must come from gpuseg.constraints; got {constraints}")
    return constraints


def read_guidance(scene: Scene, scribbles: ImageLike | None, prior: Prior) -> Guidance:
    model, probabilities = None, None
    if isinstance(prior, str):
        model = prior
    elif prior is not None:
        probabilities = _as_probabilities(prior, scene)
    marks = _as_marks(scribbles, scene)
    return Guidance(marks, probabilities, model, _class_values(marks, probabilities))


def check_class_count(guidance: Guidance, k: int, constraints: Sequence[Constraint]) -> None:
    classes = guidance.classes
    if k > 2 and guidance.sets_class_count and k != len(classes):
        raise InputError(f"k is {k}, but the scribbles or the prior have {len(classes)} classes")
    if constraints and guidance.is_multiclass:
        raise InputError(f"constraints bind one field, so they need two classes; got {classes}")


def _as_marks(scribbles: ImageLike | None, scene: Scene) -> Tensor | None:
    if scribbles is None:
        return None
    marks = as_scribbles(scribbles, scene.graph.degree, valid=scene.valid)[:, None]
    if checks.readable(marks) and not marks.any():
        return None
    return marks


def _as_probabilities(prior: ImageLike, scene: Scene) -> Tensor:
    probabilities = as_float(_with_channels(prior, scene)).to(scene.graph.degree)
    is_outside = (probabilities < -_ROUNDING) | (probabilities > 1 + _ROUNDING)
    advice = "if these are logits, apply softmax or sigmoid first"
    checks.refuse("prior", is_outside, "a value outside 0 to 1", advice)
    return probabilities


def _with_channels(prior: ImageLike, scene: Scene) -> Tensor:
    """`(B, 1 or K, *shape)`."""
    like = scene.graph.degree
    tensor, _ = numbers_in("prior", prior)
    node_axes = like.ndim - 2
    has_batch_axis = scene.layout.batched and len(tensor) == len(like)
    map_axes = node_axes + 1 if has_batch_axis else node_axes
    if tensor.ndim <= map_axes:
        return as_map("prior", prior, like, missing=0.5, valid=scene.valid)[:, None]
    if node_axes == 1:
        checks.finite("prior", tensor)
        # Tensors have their channels first, and arrays last.
        channels_first = tensor if isinstance(prior, Tensor) else tensor.T
        return alongside("prior", channels_first[None], like)
    batch, _ = as_batch("prior", prior, within=scene.valid)
    return alongside("prior", batch.values, like)


def _class_values(marks: Tensor | None, probabilities: Tensor | None) -> list[int]:
    count = 2 if probabilities is None else max(probabilities.shape[1], 2)
    if marks is None:
        return list(range(count)) if count > 2 else [1, 0]
    if not checks.readable(marks):
        return list(range(1, count + 1))
    if probabilities is not None:
        return channel_values(marks, "the prior", count).tolist()
    marked = classes_in(marks).tolist()
    if not 2 <= len(marked) <= MAX_CLASSES:
        raise InputError(
            f"scribbles needs from 2 to {MAX_CLASSES} classes, or one class and a prior; "
            f"got {len(marked)}"
        )
    return marked
