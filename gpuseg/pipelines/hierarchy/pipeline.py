"""`hierarchy`: nested regions from local cues and the embedding; and `boundaries`."""

import warnings
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from gpuseg import viz
from gpuseg.backbones.backbone import Source, Tokens, tokens_of
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.results import Result
from gpuseg.core.tensors import per_sample_view
from gpuseg.graph import eigen
from gpuseg.graph.inputs import PictureFeatures, as_features
from gpuseg.image.inputs import Layout, as_scaled
from gpuseg.image.raster import ImageLike, Raster
from gpuseg.image.splitting import PerSample
from gpuseg.ops import filters, nodata, resize
from gpuseg.ops.assignment import by_first_node
from gpuseg.ops.noise import contrast
from gpuseg.ops.ucm import regions_of
from gpuseg.pipelines.embedding.pfe import Settings, embed, working_graph
from gpuseg.pipelines.hierarchy import cues, defaults
from gpuseg.pipelines.hierarchy.contours import Arcs, Array
from gpuseg.pipelines.hierarchy.merging import Regions, by_border, logistic_judge
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision

Embedding: TypeAlias = Literal["pfe", "eigenvectors"] | None

# The cues' weights were fitted at about this size, so larger pictures are reduced to it.
_PIXELS = 200_000
_MOST_REGIONS = 4096
# The embedding only tips the balance between borders, so a small and rough one serves.
WORKING_PIXELS, QUICK = 4000, Settings(rounds=3, steps=4)
# Above every merge, and below the walls round gaps.
_TOP = 0.9995


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HierarchyResult(Result):
    """What `hierarchy` returns.

    Attributes:
        ucm: The ultrametric contour map `(2H + 1, 2W + 1)`. Pixel (y, x) is at (2y + 1, 2x + 1),
            and between pixels stands the level, in 0–1, at which their regions merge.
            Along a gap in the data it is 1.
    """

    ucm: Tensor
    _levels: Tensor = field(repr=False)
    # Where there is data, and where that is more than a speck.
    _valid: Tensor | None = field(repr=False)
    _mainland: Tensor | None = field(repr=False)

    def cut(self, *, threshold: float | None = None, regions: int | None = None) -> Tensor:
        """Labels, numbered as they first occur. Each region is in one piece.

        Missing pixels are −1, and no region spans a gap, so there may be more than `regions`.

        Args:
            threshold: Keep the borders above this level. With neither argument, it is the level
                that agrees best with people on BSDS500's training pictures.
            regions: Keep this many regions, or as many as there are.
        """
        if threshold is not None and regions is not None:
            raise InputError("give threshold or regions, not both")
        maps = self.ucm.reshape(-1, *self.ucm.shape[-2:])
        if regions is None:
            level = defaults.THRESHOLD if threshold is None else threshold
            levels = [checks.number("threshold", level, least=0)] * len(maps)
        else:
            rank = checks.integer("regions", regions, most=_MOST_REGIONS) - 1
            levels = self._levels[..., rank].reshape(-1).tolist()
        labels = torch.zeros_like(maps[:, 1::2, 1::2], dtype=torch.int64)
        for index, level in enumerate(levels):
            labels[index] = regions_of(
                maps[index], level if self._valid is None else min(level, _TOP)
            )
        if self._valid is not None and self._mainland is not None:
            labels = _round_gaps(labels, self._mainland.view(labels.shape), self._valid)
        return Layout.of(self.converged).samples(labels)

    def _panels(self) -> list[Tensor]:
        strongest = functional.max_pool2d(self._first(self.ucm)[None, 1:, 1:], 2)
        return [viz.stretched(-strongest), viz.colorize(self._first(self.cut()))]


def _round_gaps(labels: Tensor, mainland: Tensor, valid: Tensor) -> Tensor:
    """Specks of valid pixels join the nearest region, and the gaps become −1."""
    from scipy.ndimage import distance_transform_edt

    for sample, land in zip(labels, mainland.cpu().numpy(), strict=True):
        nearest = distance_transform_edt(~land, return_distances=False, return_indices=True)
        sample.copy_(sample[tuple(torch.from_numpy(nearest).to(labels))])
    flat = valid.reshape(len(labels), -1)
    return by_first_node(labels.flatten(1), int(labels.max()) + 1, flat).view(labels.shape)


@full_precision
def boundaries(image: ImageLike) -> Tensor:
    """A thin map in 0–1 of where brightness, colour or texture change, for `boundaries=`.

    It has one channel, and the picture's batch axis if it had one.
    """
    look = as_features(image, None, None)
    strength = cues.thinned(local_odds(look.features, cues.textons(look.features)).sigmoid())
    return look.layout.samples(nodata.zeroed(strength, look.valid))


@retry_on_oom("make the picture smaller", PerSample(pictures=("boundaries",)))
@full_precision
def hierarchy(
    image: ImageLike,
    *,
    boundaries: ImageLike | None = None,
    backbone: Source | None = None,
    embedding: Embedding = "pfe",
    seed: int = 0,
    tol: float = 0.1,
    max_iter: int = 30,
) -> HierarchyResult:
    """Nested regions of a photograph, from many small ones up to a few large ones.

    Local boundary cues are joined with the gradients of `pfe`. An oriented watershed gives the
    smallest regions, which merge least likely border first. That last part runs on the CPU.

    Args:
        image: A picture or a batch.
        boundaries: A boundary map from any detector, to use in place of our local cues.
        backbone: A `Backbone`, or its source. Regions of one object then merge sooner. The weights
            were fitted for `"dinov2"`.
        embedding: Where the global evidence comes from: `"pfe"`, `"eigenvectors"`, or None.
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
    checks.choice("embedding", embedding, list(defaults.MIXES))
    with torch.no_grad():
        full = as_features(image, None, boundaries)
        tokens = None if backbone is None else tokens_of(backbone, as_scaled("image", image))
        small, size = full.reduced(_PIXELS), full.features.shape[2:]
        look, strength, layout, _, pieces = small
        patterns = cues.textons(look)
        if strength is None:
            odds = local_odds(look, patterns)
            strength = cues.thinned(odds.sigmoid())
        else:
            strength = resize.area_max(strength, look.shape[2:])
            # A thin line lies on one side of a crack only, and a pixel off the watershed's arc.
            widened = (2 * filters.gaussian(strength, 0.7)).clamp(max=1)
            odds = (7 * widened - 4).expand(-1, cues.DIRECTIONS, -1, -1)
        rates, converged, iterations = global_rates(
            small._replace(strength=strength),
            embedding,
            QUICK._replace(seed=seed, tol=tol, max_iter=max_iter),
        )

    ucm = look.new_zeros(len(look), *(2 * length + 1 for length in size))
    levels = look.new_zeros(len(look), _MOST_REGIONS)
    # A user's own map is not overruled by what the regions look like.
    mixes, merges = defaults.MIXES, defaults.MERGES
    if tokens is not None:
        mixes, merges = defaults.KNOWING_MIXES, defaults.KNOWING_MERGES
    is_ours = boundaries is None or tokens is not None
    weights = merges[embedding] if is_ours else by_border(mixes[embedding])
    for index in range(len(look)):
        at = slice(index, index + 1)
        arcs, regions = first_regions(
            look[at],
            patterns[at],
            odds[at],
            rates[at],
            mixes[embedding],
            nodata.part(pieces, at),
            tokens and tokens.sample(at),
        )
        saliency = regions.levels(logistic_judge(weights)).astype(np.float32)
        ucm[index] = torch.from_numpy(arcs.contour_map(saliency, size))
        highest = torch.from_numpy(np.unique(saliency[~arcs.closed])).flip(0)
        if pieces is not None:  # No level gives fewer regions than there are pieces.
            extra = int(pieces[index].unique().count_nonzero()) - 1
            highest = torch.cat([highest.new_full((extra,), _TOP), highest])
        highest = highest[:_MOST_REGIONS]
        levels[index, : len(highest)] = highest
    return HierarchyResult(
        ucm=layout.samples(ucm),
        _levels=layout.samples(levels),
        _valid=None if full.valid is None else layout.samples(full.valid),
        _mainland=None if full.pieces is None else layout.samples(full.pieces > 0),
        converged=layout.samples(converged),
        iterations=layout.samples(iterations),
    )


def known_boundaries(
    image: Any, boundaries: ImageLike | None, backbone: Source | None
) -> ImageLike | None:
    """With a backbone, the borders between objects, as a map for `boundaries=`."""
    if backbone is None:
        return boundaries
    with warnings.catch_warnings(action="ignore"):  # The caller says how the picture was read.
        ucm = hierarchy(image, boundaries=boundaries, backbone=backbone, embedding=None).ucm
    return Raster(functional.max_pool2d(ucm.reshape(-1, 1, *ucm.shape[-2:])[..., 1:, 1:], 2))


def first_regions(
    look: Tensor,
    patterns: Tensor,
    odds: Tensor,
    rates: Tensor,
    mix: tuple[float, ...],
    pieces: Tensor | None = None,
    tokens: Tokens | None = None,
) -> tuple[Arcs, Regions]:
    """One sample's watershed, merged by its borders alone until few regions are left."""
    parts = None if pieces is None else pieces[0, 0].numpy(force=True)
    area = look.shape[2:].numel() if parts is None else int(np.count_nonzero(parts))
    arcs = Arcs.of(relief(look, odds)[0].numpy(force=True), parts)
    evidence = evidence_of(arcs, odds, rates, tokens)
    strengths = logistic_judge(mix)(evidence.T, *arcs.ends)
    return arcs, Regions(arcs, arcs.saliency(strengths), evidence, look, patterns, area, tokens)


def evidence_of(arcs: Arcs, odds: Tensor, rates: Tensor, tokens: Tokens | None) -> Array:
    """Each arc's mean of the local odds, the embedding's rate, and that of two layers of tokens."""
    planes = [odds, rates]
    for layer in tokens.layers[1::2] if tokens else ():
        change = cues.across(cues.tensor_of(layer, 0))
        planes.append(resize.linear(change, odds.shape[2:]))
    return np.stack([arcs.means(x.expand_as(odds)[0].numpy(force=True)) for x in planes])


def local_odds(look: Tensor, patterns: Tensor) -> Tensor:
    """The log-odds of a border in each direction, `(B, DIRECTIONS, H, W)`."""
    return cues.mixed(cues.local_cues(look, patterns), defaults.CUE_WEIGHTS) + defaults.CUE_BIAS


def relief(look: Tensor, odds: Tensor) -> Tensor:
    """What the watershed floods: the local odds, with the finest gradient to place the ridges."""
    return odds.amax(1) + 10 * cues.across(cues.tensor_of(look, 0.8)).amax(1)


def global_rates(
    look: PictureFeatures, embedding: Embedding, settings: Settings
) -> tuple[Tensor, Tensor, Tensor]:
    """The embedding's rate of change in each direction, with `converged` and `iterations`."""
    strength = look.strength
    assert strength is not None
    if embedding is None:
        steps = strength.new_zeros(len(strength), dtype=torch.int64)
        return torch.zeros_like(strength), steps == 0, steps
    peak = nodata.zeroed(strength, look.valid).amax((2, 3), keepdim=True).clamp(min=0.5)
    small = look._replace(strength=strength / peak).reduced(WORKING_PIXELS)
    graph = working_graph(small, 3)
    found: Result
    if embedding == "pfe":
        found = embed(graph, small.features, settings)
        channels = found.embedding
    else:
        found = eigen.smallest(
            graph, 8, seed=settings.seed, tol=settings.tol / 10, max_iter=100, name="hierarchy"
        )
        channels = eigen.weighted(found)
    channels = channels / per_sample_view(
        contrast(channels, graph.valid) * channels.shape[1] ** 0.5 + 1e-6, channels
    )
    half = look.reduced(max(strength.shape[2:].numel() // 4, small.features.shape[2:].numel()))
    rates = cues.across(cues.tensor_of(half.enlarged(channels, small), 1) / 4)
    return (
        resize.linear(rates.sqrt(), strength.shape[2:]),
        found.converged,
        found.iterations,
    )
