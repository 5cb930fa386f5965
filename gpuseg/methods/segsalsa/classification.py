"""`classify`: features, LORSAL and SegSALSA in one call."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpuseg.core import backend, checks
from gpuseg.core.errors import InputError
from gpuseg.core.inputs import ImageLike, alongside, as_batch, as_float
from gpuseg.core.random import Draws
from gpuseg.core.scribbles import as_scribbles, classes_in, require_marks
from gpuseg.methods.segsalsa import hidden_field
from gpuseg.methods.segsalsa.classifier import PixelClassifier
from gpuseg.methods.segsalsa.features import Recipe
from gpuseg.methods.segsalsa.lorsal import Fitted, Lorsal, train
from gpuseg.ops.distance import distance_to
from gpuseg.ops.grid import Boundary, Grid

_MOST_CLASSES = 256
# The most marked pixels of a class to learn from. Neighbours in a stroke add little.
_SAMPLES = 300
_LEARNER = Lorsal(l1=0.1, tol=1e-3)
# Nearer than this share of the picture's side, marks count as equally near.
_NEAR = 0.01
# No class is ruled out, by its look or by its distance. The look has the wider range, so a clear
# one wins even beside another class's mark.
_LEAST_BY_LOOK, _LEAST_BY_DISTANCE = 0.005, 0.02


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ClassifyResult(hidden_field.SegsalsaResult):
    """What `classify` returns.

    Attributes:
        labels: Each pixel's class value.
        field: The hidden field, with one channel for each of `classes`.
        probabilities: What the classifier said of each pixel alone, likewise.
        classes: The class values of the whole batch, in rising order.
        models: The classifier of each sample.
    """

    probabilities: Tensor
    classes: tuple[int, ...]
    models: tuple[PixelClassifier, ...]

    @property
    def model(self) -> PixelClassifier:
        """The classifier, where there was one picture."""
        if len(self.models) != 1:
            raise InputError(
                f"there is a classifier for each of {len(self.models)} samples; use models"
            )
        return self.models[0]


@backend.full_precision
def classify(
    image: ImageLike,
    scribbles: ImageLike | None = None,
    *,
    model: PixelClassifier | None = None,
    features: ImageLike | None = None,
    classifier: Lorsal | None = None,
    locality: float = 2.0,
    em_steps: int = 0,
    weight: float | Tensor | None = None,
    boundary: Boundary = "reflect",
    spacing: Sequence[float] | None = None,
    seed: int = 0,
    tol: float = 3e-3,
    max_iter: int = 500,
) -> ClassifyResult:
    """Label every pixel from a few marked ones, in photographs, histology and spectral cubes.

    A sparse classifier learns the marked pixels' look, and `segsalsa`, guided by the picture's
    edges, cleans up what it says. The arguments from `weight` on are those of `segsalsa`.

    Args:
        image: A picture, a batch or volumes, with any number of channels.
        scribbles: 0 where unmarked, else a class value. Marked pixels keep their class.
        model: A classifier from an earlier result, to use in place of learning one.
        features: Your own features for each pixel, in place of colour and texture at three scales.
        classifier: The settings to learn with, as an unfitted `Lorsal`.
        locality: How much a class is favoured near its own marks. 0 goes by look alone, which
            suits many scattered objects of which few are marked.
        em_steps: Rounds of learning again from the result, for semi-supervised EM.
        seed: Seeds the choice of pixels to learn from.

    Example:
        >>> import gpuseg, torch
        >>> picture = torch.tensor([0.1] * 8 + [0.9] * 8).repeat(8, 1)
        >>> marks = torch.zeros(8, 16, dtype=torch.int64)
        >>> marks[4, 2], marks[4, 13] = 3, 7
        >>> gpuseg.classify(picture, marks).labels[0, 6:10].tolist()
        [3, 3, 7, 7]
    """
    checks.stopping(tol, max_iter)
    locality = checks.number("locality", locality, least=0)
    checks.integer("em_steps", em_steps, least=0)
    raw, layout = as_batch("image", image, volumes=True)
    raw = as_float(raw).contiguous()
    grid = Grid.of(raw, boundary, spacing)
    own = None
    if features is not None:
        own = alongside("features", as_batch("features", features, volumes=True)[0], raw).to(raw)
    marks = None if scribbles is None else as_scribbles(scribbles, raw)
    classes = _classes(raw, own, marks, model, em_steps)
    values = torch.tensor(classes, device=raw.device)
    learner = classifier or replace(_LEARNER, standardize=own is not None, seed=seed)
    if weight is not None:
        weight = checks.per_sample("weight", weight, raw, least=0)

    fields, pixelwise = (raw.new_zeros(len(raw), len(classes), *grid.shape) for _ in range(2))
    converged = raw.new_zeros(len(raw), dtype=torch.bool)
    iterations = raw.new_zeros(len(raw), dtype=torch.int64)
    models = []
    # One at a time, because each sample has classes and training pixels of its own.
    for index in range(len(raw)):
        at = slice(index, index + 1)
        recipe = model._recipe if model else Recipe.of(raw[at])
        base = recipe.base(raw[at])
        points = (recipe.features(base) if own is None else own[at])[0].flatten(1).T
        present = classes if model or marks is None else tuple(classes_in(marks[at]).tolist())
        places = torch.tensor([classes.index(value) for value in present], device=raw.device)
        fixed = None if marks is None else hidden_field.class_numbers(marks[at], values[places])
        prior = None if fixed is None or model else _nearness(fixed, len(present), locality)

        field = None
        for _ in range(em_steps + 1):
            fitted = (
                model._fitted
                if model
                else _learn(learner, points, fixed, field, len(present), seed)
            )
            said = fitted.probabilities(points).T.reshape(1, -1, *grid.shape)
            believed = (said + _LEAST_BY_LOOK) * (1 if prior is None else prior)
            believed = (believed / believed.sum(1, keepdim=True)).contiguous()
            hidden, outcome = hidden_field.solve(
                believed, grid, None if weight is None else weight[at], base, fixed,
                tol=tol, max_iter=max_iter, name="classify",
            )  # fmt: skip
            field = hidden * believed
        fields[at, places], pixelwise[at, places] = hidden, said
        converged[at], iterations[at] = outcome.converged, outcome.iterations
        models.append(PixelClassifier(present, raw.shape[1], _count(own), recipe, fitted))

    return ClassifyResult(
        labels=layout.samples(values[fields.max(1).indices]),
        field=layout.samples(fields),
        probabilities=layout.samples(pixelwise),
        classes=classes,
        models=tuple(models),
        converged=layout.samples(converged),
        iterations=layout.samples(iterations),
    )


def _count(own: Tensor | None) -> int:
    return 0 if own is None else own.shape[1]


def _classes(
    raw: Tensor,
    own: Tensor | None,
    marks: Tensor | None,
    model: PixelClassifier | None,
    em_steps: int,
) -> tuple[int, ...]:
    """The class values of the call, once its arguments are seen to fit together."""
    if model is None:
        if marks is None:
            raise InputError("classify needs scribbles to learn from, or a model")
        require_marks(marks)
        found = tuple(classes_in(marks).tolist()) or (1,)
        if len(found) > _MOST_CLASSES:
            raise InputError(
                f"scribbles has {len(found)} values, so it looks like a picture; "
                f"up to {_MOST_CLASSES} classes work"
            )
        return found
    if not isinstance(model, PixelClassifier):
        raise InputError(f"model must be a PixelClassifier; got {type(model).__name__}")
    if (raw.shape[1], _count(own)) != (model.channels, model.own_features):
        raise InputError(
            f"model takes {model.channels} channels and {model.own_features} of features=; "
            f"got {raw.shape[1]} and {_count(own)}"
        )
    if em_steps:
        raise InputError("em_steps learns a classifier, so it cannot go with model")
    if marks is not None and (unknown := set(classes_in(marks).tolist()) - set(model.classes)):
        raise InputError(
            f"scribbles has classes {sorted(unknown)}; the model knows {model.classes}"
        )
    return model.classes


def _nearness(fixed: Tensor, count: int, locality: float) -> Tensor | None:
    """A prior that falls with a power of the distance from each class's marks."""
    if locality == 0:
        return None
    distances = torch.cat([distance_to(fixed == number) for number in range(count)], 1)
    distances = distances + _NEAR
    return (distances.amin(1, keepdim=True) / distances) ** locality + _LEAST_BY_DISTANCE


def _learn(
    learner: Lorsal,
    points: Tensor,
    fixed: Tensor | None,
    joint: Tensor | None,
    count: int,
    seed: int,
) -> Fitted:
    """Fit the marked pixels. In EM others join them, with their posterior as the target."""
    assert fixed is not None
    draws, numbers = Draws(seed, points), fixed.flatten()
    rows = []
    for number in range(count):
        marked = (numbers == number).nonzero()[:, 0]
        rows.append(marked[draws.spread(min(_SAMPLES, len(marked)), len(marked))])
    chosen = torch.cat(rows)
    targets = torch.nn.functional.one_hot(numbers[chosen], count).to(points)
    # Each class weighs the same, however much of it was marked.
    targets = targets * (len(targets) / count / targets.sum(0))
    if joint is not None:
        others = draws.spread(min(max(4 * len(chosen), 1000), len(points)), len(points))
        posterior = joint.detach()[0].flatten(1).T[others]
        chosen = torch.cat([chosen, others])
        targets = torch.cat([targets, posterior / posterior.sum(1, keepdim=True)])
    return train(learner, points.detach()[chosen], targets, "the classifier")[0]
