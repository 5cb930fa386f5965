"""`hierarchy`: nested regions from local cues, their context and an embedding; and `boundaries`."""

from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpuseg.backbones.backbone import Source, tokens_of
from gpuseg.core import checks
from gpuseg.core.errors import collected_warnings
from gpuseg.core.notes import with_notes
from gpuseg.graph.inputs import as_features
from gpuseg.image.inputs import as_scaled
from gpuseg.image.raster import ImageLike, Raster
from gpuseg.image.splitting import PerSample
from gpuseg.methods.pfe import defaults as pfe_defaults
from gpuseg.ops import nodata, resize
from gpuseg.pipelines.hierarchy import contours, cues, defaults
from gpuseg.pipelines.hierarchy.evidence import (
    Embedding,
    Evidence,
    context_evidence,
    embedding_settings,
    global_evidence,
    local_evidence,
)
from gpuseg.pipelines.hierarchy.merging import (
    CoarseRegions,
    border_model,
    border_only_weights,
    logistic,
)
from gpuseg.pipelines.hierarchy.result import (
    ABOVE_ALL_MERGES,
    MAX_REGIONS,
    HierarchyResult,
    pixel_strength,
)
from gpuseg.pipelines.hierarchy.watershed import Arcs, Array
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision


class ModelWeights(NamedTuple):
    """The weights of the two logistic models: of an arc's evidence, and of a pair of regions."""

    mix: tuple[float, ...]
    merge: tuple[float, ...]


@full_precision
def boundaries(image: ImageLike) -> Tensor:
    """A thin map in 0–1 of where brightness, colour or texture change, for `boundaries=`.

    It has one channel, and the picture's batch axis if it had one.
    """
    picture = as_features(image, None, None)
    odds = cues.log_odds(cues.local_cues(picture.features, cues.texton_map(picture.features)))
    thin = cues.suppress_non_maxima(odds.sigmoid())
    return picture.layout.samples(nodata.zeroed(thin, picture.valid))


@with_notes
@retry_on_oom("make the picture smaller", PerSample(pictures=("boundaries",)))
@full_precision
def hierarchy(
    image: ImageLike,
    *,
    boundaries: ImageLike | None = None,
    backbone: Source | None = None,
    embedding: Embedding | Literal["auto"] = "auto",
    seed: int = 0,
    tol: float = pfe_defaults.TOL,
    max_iter: int = pfe_defaults.MAX_ITER,
) -> HierarchyResult:
    """Nested regions of a photograph, from many small ones up to a few large ones.

    Local boundary cues are weighed by their surroundings. An oriented watershed gives the
    smallest regions, which merge least likely border first. That last part runs on the CPU.

    Args:
        image: A picture or a batch.
        boundaries: A boundary map from any detector, to use in place of our local cues.
        backbone: A `Backbone`, or its source. Regions of one object then merge sooner. The weights
            were fitted for `"dinov2"`.
        embedding: Whose gradient joins the evidence of borders: that of `"pfe"`, `"eigenvectors"`,
            or None. `"auto"` is `"pfe"` with `boundaries`, and else None, since it then adds little.
        seed: Seeds the embedding.
        tol: As for `pfe`.
        max_iter: As for `pfe`.

    Examples:
        >>> import gpuseg, torch
        >>> picture = torch.tensor([0.2] * 8 + [0.7] * 8).repeat(16, 1)
        >>> gpuseg.hierarchy(picture).cut(regions=2)[0, 6:10].tolist()
        [0, 0, 1, 1]
    """
    checks.stopping(tol, max_iter)
    checks.choice("embedding", embedding, ["auto", *defaults.MIXES])
    if embedding == "auto":
        embedding = None if boundaries is None else "pfe"
    settings = embedding_settings(seed, tol, max_iter)
    with torch.no_grad():
        full = as_features(image, None, boundaries)
        tokens = None if backbone is None else tokens_of(backbone, as_scaled("image", image))
        picture = full.reduced(defaults.WORKING_PIXELS)
        textons = cues.texton_map(picture.features)
        local = local_evidence(picture, textons)
        context = context_evidence(picture, local.planes)
        embedded = global_evidence(picture, local.odds, embedding, settings)

    pieces = None if picture.pieces is None else picture.pieces[:, 0].numpy(force=True)
    evidence = Evidence(
        picture.features, textons, local.odds, local.planes, context, embedded.rates, pieces, tokens
    )
    weights = model_weights(
        embedding, has_tokens=tokens is not None, has_given_map=boundaries is not None
    )
    ucm, levels = segment_samples(evidence, weights, full.features.shape[2:])

    layout = full.layout
    return HierarchyResult(
        ucm=layout.samples(ucm),
        _levels=layout.samples(levels),
        _valid=None if full.valid is None else layout.samples(full.valid),
        _segmented=None if full.pieces is None else layout.samples(full.pieces > 0),
        converged=layout.samples(embedded.converged),
        iterations=layout.samples(embedded.iterations),
    )


def backbone_boundaries(image: ImageLike, boundaries: ImageLike | None, backbone: Source) -> Raster:
    """The borders between objects that a backbone finds, as a map for `boundaries=`."""
    # The caller reads the picture again, and warns then of how it was read.
    with collected_warnings():
        ucm = hierarchy(image, boundaries=boundaries, backbone=backbone, embedding=None).ucm
    return Raster(pixel_strength(ucm.reshape(-1, 1, *ucm.shape[-2:])))


def model_weights(embedding: Embedding, *, has_tokens: bool, has_given_map: bool) -> ModelWeights:
    """The fitted weights that go with the evidence at hand."""
    if has_tokens:
        return ModelWeights(defaults.BACKBONE_MIXES[embedding], defaults.BACKBONE_MERGES[embedding])
    if has_given_map:
        # A user's own map is not overruled by the regions' appearance.
        mix = defaults.GIVEN_MAP_MIXES[embedding]
        return ModelWeights(mix, border_only_weights(mix))
    return ModelWeights(defaults.MIXES[embedding], defaults.MERGES[embedding])


def segment_samples(
    evidence: Evidence, weights: ModelWeights, size: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """Each sample's contour map for a picture of `size`, and its `ranked_levels`."""
    height, width = size
    batch = len(evidence.features)
    ucm = evidence.features.new_zeros(batch, 2 * height + 1, 2 * width + 1)
    levels = evidence.features.new_zeros(batch, MAX_REGIONS)
    for index in range(batch):
        sample = evidence.sample(index)
        arcs = oversegment(sample)
        regions = merge_by_borders(arcs, sample, weights.mix)
        arc_levels = merge_by_regions(regions, weights.merge)
        ucm[index] = torch.from_numpy(contours.contour_map(arcs, arc_levels, size))
        ranked = ranked_levels(arc_levels[~arcs.closed], sample.pieces)
        levels[index, : len(ranked)] = ranked
    return ucm, levels


def oversegment(sample: Evidence) -> Arcs:
    """One sample's watershed."""
    pieces = None if sample.pieces is None else sample.pieces[0]
    return Arcs.of(relief(sample.features, sample.odds)[0].numpy(force=True), pieces)


def relief(features: Tensor, odds: Tensor) -> Tensor:
    """What the watershed floods: the local odds, with the finest gradient to place the ridges."""
    gradient = cues.oriented_rates(cues.structure_tensor(features, defaults.RELIEF_BLUR))
    return odds.amax(1) + defaults.RELIEF_GRADIENT_WEIGHT * gradient.amax(1)


def arc_evidence(arcs: Arcs, sample: Evidence) -> Array:
    """Each arc's mean of the log-odds, the embedding's rate, and that of every second token layer."""
    planes = [sample.odds, sample.rates]
    if sample.tokens is not None:
        for layer in sample.tokens.layers[1::2]:
            rates = cues.oriented_rates(cues.structure_tensor(layer, 0))
            planes.append(resize.linear(rates, sample.odds.shape[2:]))
    oriented = (plane.expand_as(sample.odds)[0].numpy(force=True) for plane in planes)
    means = np.stack([arcs.means(plane) for plane in oriented])
    context = resize.linear(sample.context, sample.odds.shape[2:])
    means[0] += arcs.means(context[0].numpy(force=True))
    return means


def merge_by_borders(arcs: Arcs, sample: Evidence, mix: tuple[float, ...]) -> CoarseRegions:
    """Merge the watershed's basins by their borders alone, until few regions are left."""
    means = arc_evidence(arcs, sample)
    strengths = logistic(means.T, mix)
    return CoarseRegions(arcs, contours.saliency(arcs, strengths), means, sample)


def merge_by_regions(regions: CoarseRegions, weights: tuple[float, ...]) -> Array:
    """Merge the rest by the regions' contents too. Returns each arc's final level."""
    return regions.levels(border_model(weights)).astype(np.float32)


def ranked_levels(arc_levels: Array, pieces: Array | None) -> Tensor:
    """The levels that give one region, two regions and so on."""
    levels = torch.from_numpy(np.unique(arc_levels)).flip(0)
    if pieces is not None:
        # No level gives fewer regions than there are pieces.
        piece_count = int(np.count_nonzero(np.bincount(pieces.ravel())[1:]))
        levels = torch.cat([levels.new_full((piece_count - 1,), ABOVE_ALL_MERGES), levels])
    return levels[:MAX_REGIONS]
