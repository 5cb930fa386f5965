"""Evidence of borders at each pixel: local, from cues or a given map; global, from an embedding."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from gpuseg.backbones.backbone import Tokens
from gpuseg.core.tensors import per_sample_view
from gpuseg.graph import eigen
from gpuseg.graph.base import Graph
from gpuseg.graph.inputs import PictureFeatures
from gpuseg.methods.pfe import defaults as pfe_defaults
from gpuseg.methods.pfe.affinity import affinity_graph
from gpuseg.methods.pfe.solver import Settings, embed
from gpuseg.ops import filters, nodata, resize
from gpuseg.ops.noise import contrast
from gpuseg.pipelines.hierarchy import cues, defaults, networks
from gpuseg.pipelines.hierarchy.watershed import Array
from gpuseg.runtime.precision import exact_network

Embedding: TypeAlias = Literal["pfe", "eigenvectors"] | None


class LocalEvidence(NamedTuple):
    """The log-odds of a border `(B, DIRECTIONS, H, W)`, and the `cue_planes`."""

    odds: Tensor
    planes: list[Tensor]


class GlobalEvidence(NamedTuple):
    """An embedding's rate of change in each direction, and how its solver ended."""

    rates: Tensor
    converged: Tensor
    iterations: Tensor


class Evidence(NamedTuple):
    """All that the watershed and the merges know of a batch's pixels, or of one sample's.

    Attributes:
        features: Lab, or the picture's channels.
        textons: Each pixel's texton, at half the size.
        odds: As in `LocalEvidence`.
        planes: As in `LocalEvidence`.
        context: What the surroundings add to the `odds` of any direction, at half the size.
        rates: As in `GlobalEvidence`.
        pieces: `(B, H, W)`: the components of the valid pixels, or None if no data is missing.
        tokens: The backbone's, if there is one.
    """

    features: Tensor
    textons: Tensor
    odds: Tensor
    planes: list[Tensor]
    context: Tensor
    rates: Tensor
    pieces: Array | None
    tokens: Tokens | None

    def sample(self, index: int) -> "Evidence":
        """A batch of that one sample."""
        at = slice(index, index + 1)
        return Evidence(
            features=self.features[at],
            textons=self.textons[at],
            odds=self.odds[at],
            planes=[level[at] for level in self.planes],
            context=self.context[at],
            rates=self.rates[at],
            pieces=None if self.pieces is None else self.pieces[at],
            tokens=None if self.tokens is None else self.tokens.sample(at),
        )

    @property
    def valid_area(self) -> int:
        """The number of one sample's pixels that have data."""
        if self.pieces is None:
            return self.features.shape[2:].numel()
        return int(np.count_nonzero(self.pieces))


class _Channels(NamedTuple):
    """An embedding of either kind, and how its solver ended."""

    values: Tensor
    converged: Tensor
    iterations: Tensor


def local_evidence(picture: PictureFeatures, textons: Tensor) -> LocalEvidence:
    """The odds come from the caller's boundary map if there is one, and else from the local cues."""
    tensors = cues.local_cues(picture.features, textons)
    odds = cues.log_odds(tensors)
    planes = cues.cue_planes(picture.features, tensors, odds)
    if picture.boundaries is None:
        return LocalEvidence(odds, planes)
    # A thin line lies on one side of a crack only, and a pixel off the watershed's arc.
    blurred = filters.gaussian(thin_boundaries(picture, odds), defaults.GIVEN_MAP_BLUR)
    widened = (defaults.GIVEN_MAP_GAIN * blurred).clamp(max=1)
    given_odds = defaults.GIVEN_MAP_WEIGHT * widened + defaults.GIVEN_MAP_BIAS
    return LocalEvidence(given_odds.expand_as(odds), planes)


def thin_boundaries(picture: PictureFeatures, odds: Tensor) -> Tensor:
    """`(B, 1, H, W)` in 0–1: the caller's map if there is one, and else the ridges of `odds`."""
    if picture.boundaries is None:
        return cues.suppress_non_maxima(odds.sigmoid())
    return resize.area_max(picture.boundaries, picture.features.shape[2:])


def context_evidence(picture: PictureFeatures, planes: list[Tensor]) -> Tensor:
    """`Evidence.context`. The caller's own boundary map is left as it is."""
    if picture.boundaries is not None:
        return torch.zeros_like(planes[0][:, :1])
    stored = networks.stored_weights("context")
    weights = {name: torch.from_numpy(value).to(planes[0]) for name, value in stored.items()}
    with exact_network():
        return networks.context_odds(planes, weights)


def embedding_settings(seed: int, tol: float, max_iter: int) -> Settings:
    """Those of a rough PFE, which serves since it only tips the balance between borders."""
    return Settings(
        dims=pfe_defaults.DIMS,
        p=pfe_defaults.P,
        init=pfe_defaults.INIT,
        weighting=pfe_defaults.WEIGHTING,
        penalty=pfe_defaults.PENALTY,
        seed=seed,
        tol=tol,
        max_iter=max_iter,
        first_stage_rounds=defaults.PFE_FIRST_STAGE_ROUNDS,
        inner_steps=defaults.PFE_INNER_STEPS,
    )


def global_evidence(
    picture: PictureFeatures, odds: Tensor, embedding: Embedding, settings: Settings
) -> GlobalEvidence:
    """Embed the graph of the contours in `odds`, and differentiate the embedding."""
    if embedding is None:
        iterations = odds.new_zeros(len(odds), dtype=torch.int64)
        converged = torch.ones_like(iterations, dtype=torch.bool)
        return GlobalEvidence(torch.zeros_like(odds[:, :1]), converged, iterations)

    boundaries = thin_boundaries(picture, odds)
    peak = nodata.zeroed(boundaries, picture.valid).amax((2, 3), keepdim=True)
    normalized = boundaries / peak.clamp(min=defaults.LEAST_BOUNDARY_PEAK)
    small = picture._replace(boundaries=normalized).reduced(defaults.EMBEDDING_PIXELS)
    graph = affinity_graph(small, pfe_defaults.RADIUS)
    if embedding == "pfe":
        channels = _flat_channels(graph, small.features, settings)
    else:
        channels = _spectral_channels(graph, settings)
    rates = _rates_of_change(_with_unit_contrast(channels.values, graph.valid), small, picture)
    return GlobalEvidence(rates, channels.converged, channels.iterations)


def _flat_channels(graph: Graph, features: Tensor, settings: Settings) -> _Channels:
    solution = embed(graph, features, settings)
    return _Channels(solution.embedding, solution.converged, solution.iterations)


def _spectral_channels(graph: Graph, settings: Settings) -> _Channels:
    pairs = eigen.smallest(
        graph,
        defaults.EIGENVECTORS,
        seed=settings.seed,
        tol=settings.tol / defaults.EIGEN_TOL_DIVISOR,
        max_iter=defaults.EIGEN_MAX_ITER,
        name="hierarchy",
    )
    return _Channels(eigen.weighted(pairs), pairs.converged, pairs.iterations)


def _with_unit_contrast(channels: Tensor, valid: Tensor | None) -> Tensor:
    total_contrast = contrast(channels, valid) * channels.shape[1] ** 0.5 + 1e-6
    return channels / per_sample_view(total_contrast, channels)


def _rates_of_change(channels: Tensor, small: PictureFeatures, picture: PictureFeatures) -> Tensor:
    """The root of the oriented gradient of `channels` on `small`, at the size of `picture`."""
    size = picture.features.shape[2:]
    half = picture.reduced(max(size.numel() // 4, small.features.shape[2:].numel()))
    tensor = cues.structure_tensor(half.enlarged(channels, small), defaults.EMBEDDING_BLUR)
    # The tensor holds squares of differences that span two pixels.
    rates = cues.oriented_rates(tensor / 4)
    return resize.linear(rates.sqrt(), size)
