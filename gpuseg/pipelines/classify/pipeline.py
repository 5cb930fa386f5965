"""`classify`: features, LORSAL and SegSALSA in one call."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from gpuseg.backbones.backbone import Source
from gpuseg.core.loop import warn_if_short
from gpuseg.core.notes import with_notes
from gpuseg.image.raster import ImageLike
from gpuseg.methods.lorsal.classifier import Lorsal
from gpuseg.ops import nodata
from gpuseg.ops.grid import Boundary
from gpuseg.pipelines.classify import defaults, familiarity
from gpuseg.pipelines.classify.additions import Additions
from gpuseg.pipelines.classify.class_size import measure_class_sizes
from gpuseg.pipelines.classify.classifier import PixelClassifier
from gpuseg.pipelines.classify.encoding import Encoding
from gpuseg.pipelines.classify.examples import choose_examples
from gpuseg.pipelines.classify.extraction import Extractor, Responses
from gpuseg.pipelines.classify.features import Recipe, calibrate, levels_of
from gpuseg.pipelines.classify.group import Group, split_into_groups
from gpuseg.pipelines.classify.inputs import (
    Inputs,
    Options,
    channel_count,
    follows_stated_range,
    read_inputs,
)
from gpuseg.pipelines.classify.locality import choose_locality, measure_compactness
from gpuseg.pipelines.classify.pictures import Pictures
from gpuseg.pipelines.classify.result import ClassifyResult, Mosaic
from gpuseg.pipelines.classify.segmentation import Predictor, Smoothing, segment
from gpuseg.pipelines.classify.training import (
    default_learner,
    fit_classifier,
    semi_supervised_set,
    supervised_set,
)
from gpuseg.pipelines.classify.tuning import add_backbone_features, choose_features_and_smoothing
from gpuseg.pipelines.classify.warm_start import WarmStart, resume
from gpuseg.pipelines.warm_start import can_warm_start
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision


@with_notes
@retry_on_oom("pass tile=1024")
@full_precision
def classify(
    image: ImageLike,
    scribbles: ImageLike | None = None,
    *,
    model: PixelClassifier | None = None,
    value_scale: float | None = None,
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

    A sparse classifier learns the marked pixels' features, and `segsalsa`, guided by the picture's
    edges, cleans up its probabilities. The arguments from `weight` on are those of `segsalsa`.

    Args:
        image: A picture, a batch or volumes, with any number of channels.
        scribbles: 0 where unmarked, else a class value. Marked pixels keep their class.
        model: A classifier from an earlier result, to use in place of learning one.
        value_scale: With a `model`, the factor that brings the picture's values to the units that it
            learned in. None goes by the two types, such as 257 from uint8 to uint16.
        features: Your own features for each pixel, in place of colour, texture and shape. They
            may be coarser than the picture.
        backbone: A `Backbone`, or its source, whose features join those. A model that was learned
            with one needs the same again.
        classifier: The settings to learn with, as an unfitted `Lorsal`.
        locality: How much a class is favoured near its own marks. 0 goes by appearance alone,
            which suits many scattered objects of which few are marked. None is from 0 to 2, by how
            well appearance and the nearest mark agree.
        em_steps: Rounds of learning again from the result, for semi-supervised EM.
        start: The last result for this one picture, when marks have changed since. A call with it
            keeps its features and the smoothing's state, from which the next such call goes on.
        weight: None is from 2 for thin things to 21 for large and compact ones, and less round a class
            of small things. A number applies to all classes alike.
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


def label_batch(
    image: ImageLike, scribbles: ImageLike | None, options: Options, *, keep_fields: bool
) -> ClassifyResult:
    """`classify`. Without `keep_fields`, its `field` and `probabilities` have no channels."""
    inputs = read_inputs(image, scribbles, options)
    warm_start = _warm_start(inputs, options)
    mosaic = Mosaic(inputs.pictures, inputs.classes, keep_fields=keep_fields)
    models: list[PixelClassifier] = []
    learns = options.model is None
    for group in split_into_groups(inputs.pictures, inputs.marks, inputs.classes, learns=learns):
        group_models, warm_start = _label_group(group, inputs, options, warm_start, mosaic)
        models += group_models

    warn_if_short("classify", mosaic.converged, inputs.tol, options.max_iter)
    layout = inputs.scaled.layout
    return ClassifyResult(
        labels=layout.samples(nodata.marked(mosaic.labels, inputs.pictures.valid)),
        field=layout.samples(mosaic.field),
        probabilities=layout.samples(mosaic.probabilities),
        classes=inputs.classes,
        models=tuple(models),
        converged=layout.samples(mosaic.converged),
        iterations=layout.samples(mosaic.iterations),
        _warm_start=warm_start,
    )


def _label_group(
    group: Group, inputs: Inputs, options: Options, warm_start: WarmStart | None, mosaic: Mosaic
) -> tuple[list[PixelClassifier], WarmStart | None]:
    """Fill in the group's part of `mosaic`. Returns its classifiers, and the next call's warm start."""
    smoothing = Smoothing(
        weight=nodata.part(inputs.weight, group.samples),
        tol=inputs.tol,
        max_iter=options.max_iter,
        start=warm_start.state if warm_start else None,
    )
    if options.model is None:
        responses = warm_start.responses if warm_start else None
        predictor = _learn(group, inputs, options, smoothing, responses)
        models = _models_of(predictor, group, inputs)
    else:
        predictor = _predictor_of(options.model, group, inputs, options)
        models = [options.model] * len(group.pictures.raw)
    state = mosaic.paste(group, segment(group, predictor, smoothing))
    if warm_start is None:
        return models, None
    return models, replace(warm_start, responses=predictor.extractor.whole, state=state)


def _learn(
    group: Group,
    inputs: Inputs,
    options: Options,
    smoothing: Smoothing,
    responses: Responses | None,
) -> Predictor:
    """Let each sample's scribbles choose its prior, features and smoothing, and train on them."""
    pictures = group.pictures
    recipe = calibrate(inputs.scaled, group.samples, pictures)
    extractor = Extractor.of(pictures, recipe, responses)
    examples = choose_examples(group.marked, options.seed, pictures.like)

    compactness = measure_compactness(group, extractor, examples)
    locality = (
        choose_locality(pictures, compactness) if inputs.locality is None else inputs.locality
    )
    recipe = add_backbone_features(recipe, pictures, compactness)
    recipe = choose_features_and_smoothing(recipe, group, extractor, examples, compactness)
    extractor = extractor.with_recipe(recipe)

    learner = options.classifier or default_learner(pictures, len(group.classes), options.seed)
    fitted = fit_classifier(learner, supervised_set(extractor, examples))
    predictor = Predictor(
        extractor=extractor,
        fitted=fitted,
        locality=locality,
        class_sizes=measure_class_sizes(extractor, fitted, examples),
        lifts_prior=inputs.locality is None,
    )
    for _ in range(options.em_steps):
        solved = segment(group, predictor, smoothing)
        fitted = fit_classifier(learner, semi_supervised_set(extractor, examples, solved))
        predictor = predictor._replace(fitted=fitted)
    return predictor


def _predictor_of(
    model: PixelClassifier, group: Group, inputs: Inputs, options: Options
) -> Predictor:
    """A model has no spatial prior, since its scribbles were on another picture."""
    recipe = model._recipe.batched()
    if follows_stated_range(inputs.scaled, options):
        recipe = recipe._replace(levels=levels_of(inputs.scaled, group.samples))
    additions = model._additions
    pictures = group.pictures
    if model.normalization != "none":
        pixels = pictures.some_pixels(defaults.TONE_SAMPLE)
        recipe = recipe._replace(levels=additions.normalization.own_levels(recipe.levels, pixels))
    if additions.palette is not None:
        batch = range(len(inputs.pictures.raw))
        samples = batch[group.samples] if len(batch) > 1 else None
        familiarity.note_unfamiliar(_colors(pictures, recipe), additions.palette, samples)
    extractor = Extractor.of(pictures, recipe)
    return Predictor(extractor, model._fitted, locality=0.0, class_sizes=additions.class_sizes)


def _colors(pictures: Pictures, recipe: Recipe) -> Tensor:
    return familiarity.colors_of(pictures.some_pixels(defaults.PALETTE), recipe)


def _models_of(predictor: Predictor, group: Group, inputs: Inputs) -> list[PixelClassifier]:
    """What each sample learned, in the form that serves other pictures."""
    pictures = group.pictures
    palettes = _colors(pictures, predictor.extractor.recipe)
    return [
        PixelClassifier(
            classes=group.classes,
            channels=pictures.channels,
            own_features=channel_count(pictures.own_features),
            _recipe=predictor.extractor.recipe.sample(index),
            _fitted=predictor.fitted.sample(index),
            backbone=None if inputs.backbone is None else repr(inputs.backbone),
            _added=Additions(
                encoding=Encoding.of(inputs.scaled.batch),
                class_sizes=nodata.part(predictor.class_sizes, slice(index, index + 1)),
                palette=palettes[index],
            ),
        )
        for index in range(len(pictures.raw))
    ]


def _warm_start(inputs: Inputs, options: Options) -> WarmStart | None:
    """What this call goes on from, or None if it is to leave nothing for the next."""
    pictures = inputs.pictures
    # Otherwise every result would hold many copies of its picture.
    if options.start is None:
        return None
    if options.model is not None or pictures.own_features is not None or pictures.is_tiled:
        return None
    if not can_warm_start(inputs.scaled):
        return None
    return resume(options.start._warm_start, inputs.scaled, pictures.grid, inputs.classes)
