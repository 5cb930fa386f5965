"""Read the arguments of `classify`, and check that they fit together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gpuseg.backbones.backbone import Backbone, Source, as_backbone, matching, tokens_of
from gpuseg.backbones.identity import Identity
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.tensors import as_float
from gpuseg.image.inputs import (
    Guess,
    Scaled,
    alongside,
    as_batch,
    as_scaled,
    is_coarser,
    valid_alongside,
)
from gpuseg.image.raster import ImageLike
from gpuseg.methods.lorsal.classifier import Lorsal
from gpuseg.ops import nodata
from gpuseg.ops.grid import Boundary, Grid
from gpuseg.ops.tiles import tiling
from gpuseg.pipelines.classify import defaults
from gpuseg.pipelines.classify.classifier import PixelClassifier
from gpuseg.pipelines.classify.encoding import value_scales
from gpuseg.pipelines.classify.examples import check_class_count
from gpuseg.pipelines.classify.pictures import Pictures
from gpuseg.pipelines.classify.result import ClassifyResult
from gpuseg.scribbles.maps import (
    as_scribbles,
    classes_in,
    from_pillow,
    marked_pixels,
    require_marks,
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """The keyword arguments of `classify`, as they were given."""

    model: PixelClassifier | None
    value_scale: float | None
    features: ImageLike | None
    backbone: Source | None
    classifier: Lorsal | None
    locality: float | None
    em_steps: int
    start: ClassifyResult | None
    weight: float | Tensor | None
    boundary: Boundary
    spacing: Sequence[float] | None
    tile: int | None
    seed: int
    tol: float | None
    max_iter: int

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Options":
        return cls(**{field.name: arguments[field.name] for field in fields(cls)})


@dataclass(frozen=True, kw_only=True, eq=False)
class Inputs:
    """The checked form of the arguments that need one. `classes` are those of the whole batch."""

    scaled: Scaled
    pictures: Pictures
    marks: Tensor | None
    classes: tuple[int, ...]
    backbone: Backbone | None
    locality: float | None
    weight: Tensor | None
    tol: float


def read_inputs(image: ImageLike, scribbles: ImageLike | None, options: Options) -> Inputs:
    """Check every argument, and run any backbone."""
    locality = options.locality
    if locality is not None:
        locality = checks.number("locality", locality, least=0)
    checks.integer("em_steps", options.em_steps, least=0)
    _check_classifier(options.classifier)
    tol = _tolerance(options)
    checks.stopping(tol, options.max_iter)

    scaled = _read_image(image, scribbles, options)
    raw = scaled.raw
    grid = Grid.of(raw, options.boundary, scaled.spacing(options.spacing))
    own_features, valid = _read_features(options.features, scaled)
    marks = None
    if scribbles is not None:
        marks = as_scribbles(from_pillow(scribbles, raw), raw, valid=valid)
    if options.model is None:
        classes = _marked_classes(marks)
    else:
        _check_model(options.model, raw, own_features, options.em_steps)
        classes = _model_classes(options.model, marks)
    backbone = _load_backbone(options)
    tokens = tokens_of(backbone, scaled)

    value_scale = _value_scale(scaled, options)
    weight = None
    if options.weight is not None:
        weight = checks.per_sample("weight", options.weight, value_scale, least=0)
    channels = max(raw.shape[1], len(classes))
    margin = defaults.TILE_MARGINS[len(grid.shape)]
    tiles = tiling(grid.shape, channels, options.tile, margin, wraps=grid.periodic)
    _check_start(options.start, raw)
    pictures = Pictures(
        raw=raw,
        valid=valid,
        value_scale=value_scale,
        own_features=own_features,
        tokens=tokens,
        grid=grid,
        tiles=tiles,
    )
    return Inputs(
        scaled=scaled,
        pictures=pictures,
        marks=marks,
        classes=classes,
        backbone=backbone,
        locality=locality,
        weight=weight,
        tol=tol,
    )


def channel_count(own_features: Tensor | None) -> int:
    """As `PixelClassifier.own_features` has it."""
    return 0 if own_features is None else own_features.shape[1]


def _is_format_1(model: object) -> bool:
    """Such a model keeps the tolerance of its time, and so the answers that it gave."""
    return isinstance(model, PixelClassifier) and model._recipe.bounds is None


def _tolerance(options: Options) -> float:
    if options.tol is not None:
        return options.tol
    return defaults.TOL_OF_FORMAT_1 if _is_format_1(options.model) else defaults.TOL


def _check_classifier(classifier: object) -> None:
    if classifier is not None and not isinstance(classifier, Lorsal):
        raise InputError(f"classifier must be a gpuseg.Lorsal; got {type(classifier).__name__}")


def _read_image(image: ImageLike, scribbles: ImageLike | None, options: Options) -> Scaled:
    # A model brings its own scale. Only a backbone then sees the picture's.
    needs_scale = options.model is None or options.backbone is not None
    guess: Guess = "all" if needs_scale else "flaws"
    return as_scaled(
        "image", image, volumes=True, guess=guess, claims=partial(marked_pixels, scribbles)
    )


def follows_stated_range(scaled: Scaled, options: Options) -> bool:
    """Whether both the picture and the model's have a `value_range`, so that one stands for the other."""
    if options.model is None or options.value_scale is not None:
        return False
    if options.model.normalization != "none":
        return False
    return options.model._additions.encoding.has_range and scaled.batch.value_range is not None


def _value_scale(scaled: Scaled, options: Options) -> Tensor:
    """`(B, 1, 1, …)`: the factor that brings each sample to the model's units."""
    ones = torch.ones_like(scaled.low[:, :1].detach())
    model = options.model
    if options.value_scale is not None:
        if model is None:
            raise InputError("value_scale brings a picture to a model's units, so it needs model")
        return ones * checks.number("value_scale", options.value_scale)
    if model is None or follows_stated_range(scaled, options):
        return ones
    factors = value_scales(scaled.batch, model._additions.encoding, model._recipe.levels)
    return ones.new_tensor(factors).view_as(ones)


def _read_features(
    features: ImageLike | None, scaled: Scaled
) -> tuple[Tensor | None, Tensor | None]:
    """The caller's features as a batch, and where both they and the picture have data."""
    raw, valid = scaled.raw, scaled.valid
    if features is None:
        return None, valid
    given, _ = as_batch("features", features, volumes=True, within=valid)
    if is_coarser(given.values, raw):
        coarse = as_float(given.values).to(scaled.low)
        return coarse.expand(len(raw), *coarse.shape[1:]), valid
    full_size = alongside("features", given.values, raw)
    return full_size, nodata.both(valid, valid_alongside("features", given, raw))


def _marked_classes(marks: Tensor | None) -> tuple[int, ...]:
    if marks is None:
        raise InputError("classify needs scribbles to learn from, or a model")
    require_marks(marks)
    classes = tuple(classes_in(marks).tolist())
    check_class_count(len(classes))
    # Only an empty batch has none.
    return classes or (1,)


def _check_model(model: object, raw: Tensor, own_features: Tensor | None, em_steps: int) -> None:
    if not isinstance(model, PixelClassifier):
        raise InputError(f"model must be a PixelClassifier; got {type(model).__name__}")
    if raw.shape[1] != model.channels or channel_count(own_features) != model.own_features:
        raise InputError(
            f"model takes {model.channels} channels and {model.own_features} of features=; "
            f"got {raw.shape[1]} and {channel_count(own_features)}"
        )
    if em_steps:
        raise InputError("em_steps learns a classifier, so it cannot go with model")


def _model_classes(model: PixelClassifier, marks: Tensor | None) -> tuple[int, ...]:
    if marks is not None and (unknown := set(classes_in(marks).tolist()) - set(model.classes)):
        raise InputError(
            f"scribbles has classes {sorted(unknown)}; the model knows {model.classes}"
        )
    return model.classes


def _load_backbone(options: Options) -> Backbone | None:
    """The backbone to use, once it is seen to be the one that any model was learned with."""
    source, model = options.backbone, options.model
    if source is None:
        if model is not None and model.backbone is not None:
            raise InputError(f"the model needs backbone={model.backbone}; got None")
        return None
    if options.features is not None:
        raise InputError("give features or a backbone, but not both")
    if model is None:
        return as_backbone(source)
    if model.backbone is None:
        raise InputError("the model was learned without a backbone, so none applies")
    backbone = as_backbone(source)
    if known := matching(backbone, Identity.parse(model.backbone)):
        return known
    raise InputError(f"the model needs backbone={model.backbone}; got {backbone}")


def _check_start(start: object, raw: Tensor) -> None:
    if start is not None and (not isinstance(start, ClassifyResult) or len(raw) != 1):
        raise InputError("start must be a result of classify, and goes with one picture")
