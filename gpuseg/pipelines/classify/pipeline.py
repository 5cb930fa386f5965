"""`classify`: features, LORSAL and SegSALSA in one call."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpuseg.backbones.backbone import Backbone, Source, as_backbone
from gpuseg.core import checks, execution
from gpuseg.core.errors import InputError
from gpuseg.core.loop import warn_if_short
from gpuseg.core.tensors import as_float
from gpuseg.image.inputs import alongside, as_batch, as_scaled, is_coarser, valid_alongside
from gpuseg.image.raster import ImageLike
from gpuseg.methods.lorsal.classifier import Lorsal
from gpuseg.methods.segsalsa import hidden_field
from gpuseg.methods.segsalsa.step import State
from gpuseg.ops import nodata
from gpuseg.ops.grid import Boundary, Grid
from gpuseg.ops.tiles import MOST_VALUES, tiling
from gpuseg.pipelines.classify import defaults
from gpuseg.pipelines.classify.classifier import PixelClassifier
from gpuseg.pipelines.classify.examples import Marked
from gpuseg.pipelines.classify.features import Recipe
from gpuseg.pipelines.classify.group import Group
from gpuseg.pipelines.warm_start import Kept
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision
from gpuseg.scribbles.maps import as_scribbles, classes_in, from_pillow, require_marks

_MOST_CLASSES = 256
_LANDMARKS = 32
# About how many features a pixel of a photograph gets.
_FEATURES = 16
_TOL, _TOL_OF_FORMAT_1 = 2e-2, 3e-3
_LEARNER = Lorsal(l1=0.1, tol=1e-3)
# How far tiles overlap, in pictures and in volumes.
_MARGINS = {2: 48, 3: 16}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ClassifyResult(hidden_field.SegsalsaResult):
    """What `classify` returns.

    Attributes:
        labels: Each pixel's class value, or −1 where data is missing.
        field: The hidden field, with one channel for each of `classes`.
        probabilities: What the classifier said of each pixel alone, likewise.
        classes: The class values of the whole batch, in rising order.
        models: The classifier of each sample.
    """

    probabilities: Tensor
    classes: tuple[int, ...]
    models: tuple[PixelClassifier, ...]
    _kept: Kept | None = dataclasses.field(default=None, repr=False)
    _state: State | None = dataclasses.field(default=None, repr=False)

    @property
    def model(self) -> PixelClassifier:
        """The classifier, where there was one picture."""
        if len(self.models) != 1:
            raise InputError(
                f"there is a classifier for each of {len(self.models)} samples; use models"
            )
        return self.models[0]


@retry_on_oom("pass tile=1024")
@full_precision
def classify(
    image: ImageLike,
    scribbles: ImageLike | None = None,
    *,
    model: PixelClassifier | None = None,
    features: ImageLike | None = None,
    backbone: Source | None = None,
    classifier: Lorsal | None = None,
    locality: float | None = None,
    em_steps: int = 0,
    start: ClassifyResult | None = None,
    weight: float | Tensor | None = None,
    boundary: Boundary = "reflect",
    spacing: Sequence[float] | None = None,
    tile: int | None = None,
    seed: int = 0,
    tol: float | None = None,
    max_iter: int = 500,
) -> ClassifyResult:
    """Label every pixel from a few marked ones, in photographs, histology and spectral cubes.

    A sparse classifier learns the marked pixels' look, and `segsalsa`, guided by the picture's
    edges, cleans up what it says. The arguments from `weight` on are those of `segsalsa`.

    Args:
        image: A picture, a batch or volumes, with any number of channels.
        scribbles: 0 where unmarked, else a class value. Marked pixels keep their class.
        model: A classifier from an earlier result, to use in place of learning one.
        features: Your own features for each pixel, in place of colour, texture and shape. They
            may be coarser than the picture.
        backbone: A `Backbone`, or its source, whose features join those. A model that was learned
            with one needs the same again.
        classifier: The settings to learn with, as an unfitted `Lorsal`.
        locality: How much a class is favoured near its own marks. 0 goes by look alone, which
            suits many scattered objects of which few are marked. None is from 0 to 2, by how well
            look and nearness agree.
        em_steps: Rounds of learning again from the result, for semi-supervised EM.
        start: The last result for this one picture, when marks have changed since. A call with it
            keeps its features and the smoothing's state, from which the next such call goes on.
        weight: None is from 2 for thin things to 21 for large and compact ones.
        tile: As for `smooth`. One classifier serves all tiles.
        seed: Seeds the choice of pixels to learn from.
        tol: None is 0.02, by which the labels have settled.

    Examples:
        >>> import gpuseg, torch
        >>> picture = torch.tensor([0.1] * 8 + [0.9] * 8).repeat(8, 1)
        >>> marks = torch.zeros(8, 16, dtype=torch.int64)
        >>> marks[4, 2], marks[4, 13] = 3, 7
        >>> gpuseg.classify(picture, marks).labels[0, 6:10].tolist()
        [3, 3, 7, 7]
    """
    return label_batch(image, scribbles, Options.of(locals()), keep_fields=True)


class Options(NamedTuple):
    """Those of `classify`."""

    model: PixelClassifier | None
    features: ImageLike | None
    backbone: Source | None
    classifier: Lorsal | None
    locality: float | None
    em_steps: int
    weight: float | Tensor | None
    start: ClassifyResult | None
    boundary: Boundary
    spacing: Sequence[float] | None
    tile: int | None
    seed: int
    tol: float | None
    max_iter: int

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Options":
        return cls(*(arguments[name] for name in cls._fields))


def label_batch(
    image: ImageLike, scribbles: ImageLike | None, options: Options, *, keep_fields: bool
) -> ClassifyResult:
    """`classify`. Without `keep_fields`, its `field` and `probabilities` have no channels."""
    model, features, source, classifier, locality, em_steps, weight, start = options[:8]
    boundary, spacing, tile, seed, tol, max_iter = options[-6:]
    locality = None if locality is None else checks.number("locality", locality, least=0)
    checks.integer("em_steps", em_steps, least=0)
    is_first_version = isinstance(model, PixelClassifier) and model._recipe.bounds is None
    # A model of format 1 keeps the answers that it gave.
    tol = (_TOL_OF_FORMAT_1 if is_first_version else _TOL) if tol is None else tol
    checks.stopping(tol, max_iter)
    picture = as_scaled("image", image, volumes=True, guess="flaws" if is_first_version else "all")
    raw, layout, valid = picture.raw, picture.layout, picture.valid
    like, grid = as_float(raw[:, :0]), Grid.of(raw, boundary, picture.spacing(spacing))
    own = None
    if features is not None:
        given = as_batch("features", features, volumes=True, within=valid)[0]
        if is_coarser(given.values, raw):
            own = as_float(given.values).to(like).expand(len(raw), *given.values.shape[1:])
        else:
            own = alongside("features", given.values, raw)
            valid = nodata.both(valid, valid_alongside("features", given, raw))
    marks = (
        None if scribbles is None else as_scribbles(from_pillow(scribbles, raw), raw, valid=valid)
    )
    peaks = (picture.low + picture.width).detach().amax(1, keepdim=True)
    classes = _classes(raw, own, marks, model, em_steps)
    backbone = _backbone(source, model, own)
    tokens = backbone._tokens(picture) if backbone and len(raw) else None
    if weight is not None:
        weight = checks.per_sample("weight", weight, like, least=0)
    channels = max(raw.shape[1], len(classes))
    tiles = tiling(grid.shape, channels, tile, _MARGINS[len(grid.shape)], wraps=grid.periodic)

    if start is not None and (not isinstance(start, ClassifyResult) or len(raw) != 1):
        raise InputError("start must be a result of classify, and goes with one picture")
    lasting = None if model or own is not None or tiles[1:] else Kept.after(start, picture, grid)
    last = start._state if start and lasting is start._kept and start.classes == classes else None
    fields, pixelwise = (
        like.new_zeros(len(raw), len(classes) * keep_fields, *grid.shape) for _ in range(2)
    )
    labels = like.new_empty(len(raw), *grid.shape, dtype=torch.int64)
    converged, iterations = like.new_ones(len(raw), dtype=torch.bool), labels.new_zeros(len(raw))
    models = []
    marked = [] if model or marks is None else Marked.of(marks)
    # A GPU takes as many at once as fit. A CPU does best with what its cache holds.
    is_joint = execution.is_queued(like) and len(tiles) == 1
    most = (
        max(1, MOST_VALUES // (max(channels, _FEATURES) * raw.shape[2:].numel())) if is_joint else 1
    )
    for at, present in _groups([x.classes for x in marked] or [classes] * len(raw), most):
        values, places = (
            torch.tensor(numbers, device=raw.device)
            for numbers in (present, [classes.index(value) for value in present])
        )
        group = Group(
            raw[at], nodata.part(valid, at), peaks[at], nodata.part(own, at), nodata.part(marks, at),
            marked[at], values, model._recipe.batched() if model else Recipe.of(picture, at), grid,
            tiles, 0 if model else locality, tokens and tokens.sample(at),
            lasting or Kept(), last,
        )  # fmt: skip
        learner = classifier or _learner(len(present), raw.shape[1], own is not None, seed)
        if not model:
            group.adapt(seed)
        parts = None
        for _ in range(em_steps + 1):
            fitted = model._fitted if model else group.learn(learner, seed, parts)
            parts = group.solve(fitted, None if weight is None else weight[at], tol, max_iter)
        for part in parts or ():
            labels[at][part.core] = values[part.hidden.max(1).indices]
            if keep_fields:
                where: tuple[Any, ...] = (at, places, *part.core)
                fields[where], pixelwise[where] = part.hidden, part.probabilities
            last = part.state if lasting else None
            converged[at] &= part.converged
            iterations[at] = iterations[at].maximum(part.iterations)
        facts, name = (present, raw.shape[1], _count(own)), repr(backbone) if backbone else None
        models += [
            model or PixelClassifier(*facts, group.recipe.stored(index), fitted.sample(index), name)
            for index in range(len(group.raw))
        ]

    warn_if_short("classify", converged, tol, max_iter)
    return ClassifyResult(
        labels=layout.samples(nodata.marked(labels, valid)),
        field=layout.samples(fields),
        probabilities=layout.samples(pixelwise),
        classes=classes,
        models=tuple(models),
        _kept=lasting,
        _state=last,
        converged=layout.samples(converged),
        iterations=layout.samples(iterations),
    )


def _groups(classes: list[tuple[int, ...]], most: int) -> Iterator[tuple[slice, tuple[int, ...]]]:
    """Runs of up to `most` samples that have the same classes."""
    for present, alike in itertools.groupby(range(len(classes)), classes.__getitem__):
        indices = list(alike)
        for start in indices[::most]:
            yield slice(start, min(start + most, indices[-1] + 1)), present


def _backbone(
    source: Source | None, model: PixelClassifier | None, own: Tensor | None
) -> Backbone | None:
    """The backbone to use, once it is seen to be the model's own."""
    if source is not None and own is not None:
        raise InputError("give features or a backbone, but not both")
    if model is not None and model.backbone is None:
        if source is not None:
            raise InputError("the model was learned without a backbone, so none applies")
        return None
    backbone = None if source is None else as_backbone(source)
    # The name may differ, as that of a folder does.
    if (
        model
        and (model.backbone or "").partition("tokens=")[2] != repr(backbone).partition("tokens=")[2]
    ):
        raise InputError(f"the model needs backbone={model.backbone}; got {backbone}")
    return backbone


def _learner(classes: int, channels: int, has_own: bool, seed: int) -> Lorsal:
    """A few wide Gaussians serve grey and colour better than many narrow ones, and far sooner."""
    if has_own or channels > 3:
        return replace(_LEARNER, standardize=has_own, seed=seed)
    landmarks = min(_LANDMARKS * classes, _LEARNER.landmarks)
    return replace(
        _LEARNER,
        standardize=False,
        width=defaults.LEARNING.width_for(classes),
        landmarks=landmarks,
        seed=seed,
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
