"""`hierarchy`: nested regions from local cues and the embedding; and `boundaries`."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from gpuseg import viz
from gpuseg.core import backend, checks
from gpuseg.core.errors import InputError
from gpuseg.core.inputs import ImageLike, per_sample_view
from gpuseg.core.memory import frugal
from gpuseg.core.results import Result
from gpuseg.graph import eigen
from gpuseg.graph.inputs import as_look
from gpuseg.methods.pfe import cues, fitted
from gpuseg.methods.pfe.contours import Arcs
from gpuseg.methods.pfe.embedding import WORKING_PIXELS, Settings, embed, working_graph
from gpuseg.methods.pfe.merging import Regions, by_border, logistic_judge
from gpuseg.ops import filters
from gpuseg.ops.noise import contrast
from gpuseg.ops.resampling import guided_enlarge, reduced_shape, shrunk
from gpuseg.ops.ucm import regions_of

Embedding: TypeAlias = Literal["pfe", "eigenvectors"] | None

# The cues' weights were fitted at about this size, so larger pictures are reduced to it.
_PIXELS = 200_000
_MOST_REGIONS = 4096


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HierarchyResult(Result):
    """What `hierarchy` returns.

    Attributes:
        ucm: The ultrametric contour map `(2H + 1, 2W + 1)`. Pixel (y, x) is at (2y + 1, 2x + 1),
            and between pixels stands the level, in 0–1, at which their regions merge.
    """

    ucm: Tensor
    _levels: Tensor = field(repr=False)

    def cut(self, *, threshold: float | None = None, regions: int | None = None) -> Tensor:
        """Labels, numbered as they first occur. Each region is in one piece.

        Args:
            threshold: Keep the borders above this level. With neither argument, it is the level
                that agrees best with people on BSDS500's training pictures.
            regions: Keep this many regions, or as many as there are.
        """
        if threshold is not None and regions is not None:
            raise InputError("give threshold or regions, not both")
        maps = self.ucm.reshape(-1, *self.ucm.shape[-2:])
        if regions is None:
            level = fitted.THRESHOLD if threshold is None else threshold
            levels = [checks.number("threshold", level, least=0)] * len(maps)
        else:
            rank = checks.integer("regions", regions, most=_MOST_REGIONS) - 1
            levels = self._levels[..., rank].reshape(-1).tolist()
        labels = torch.zeros_like(maps[:, 1::2, 1::2], dtype=torch.int64)
        for index, level in enumerate(levels):
            labels[index] = regions_of(maps[index], level)
        return labels if self.converged.ndim else labels[0]

    def _panels(self) -> list[Tensor]:
        strongest = functional.max_pool2d(self._first(self.ucm)[None, 1:, 1:], 2)
        return [viz.stretched(-strongest), viz.colorize(self._first(self.cut()))]


@backend.full_precision
def boundaries(image: ImageLike) -> Tensor:
    """A thin map in 0–1 of where brightness, colour or texture change, for `boundaries=`.

    It has one channel, and the picture's batch axis if it had one.
    """
    look, _, layout = as_look(image, None, None)
    return layout.samples(cues.thinned(local_odds(look).sigmoid()))


@frugal("make the picture smaller")
@backend.full_precision
def hierarchy(
    image: ImageLike,
    *,
    boundaries: ImageLike | None = None,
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
    checks.choice("embedding", embedding, list(fitted.MIXES))
    with torch.no_grad():
        full, strength, layout = as_look(image, None, boundaries)
        look = shrunk(full, reduced_shape(full.shape[2:], _PIXELS))
        if strength is None:
            odds = local_odds(look)
            strength = cues.thinned(odds.sigmoid())
        else:
            strength = functional.adaptive_max_pool2d(strength, look.shape[2:])
            # A thin line lies on one side of a crack only, and a pixel off the watershed's arc.
            widened = (2 * filters.gaussian(strength, 0.7)).clamp(max=1)
            odds = (7 * widened - 4).expand(-1, cues.DIRECTIONS, -1, -1)
        rates, converged, iterations = global_rates(
            look, strength, embedding, Settings(seed=seed, tol=tol, max_iter=max_iter)
        )

    ucm = look.new_zeros(len(look), *(2 * length + 1 for length in full.shape[2:]))
    levels = look.new_zeros(len(look), _MOST_REGIONS)
    # A user's own map is not overruled by what the regions look like.
    weights = fitted.MERGES[embedding] if boundaries is None else by_border(fitted.MIXES[embedding])
    for index in range(len(look)):
        at = slice(index, index + 1)
        arcs, regions = first_regions(look[at], odds[at], rates[at], embedding)
        saliency = regions.levels(logistic_judge(weights)).astype(np.float32)
        ucm[index] = torch.from_numpy(arcs.contour_map(saliency, full.shape[2:]))
        highest = torch.from_numpy(np.unique(saliency)).flip(0)[:_MOST_REGIONS]
        levels[index, : len(highest)] = highest
    return HierarchyResult(
        ucm=layout.samples(ucm),
        _levels=layout.samples(levels),
        converged=layout.samples(converged),
        iterations=layout.samples(iterations),
    )


def first_regions(
    look: Tensor, odds: Tensor, rates: Tensor, embedding: Embedding
) -> tuple[Arcs, Regions]:
    """One sample's watershed, merged by its borders alone until few regions are left."""
    arcs = Arcs.of(relief(look, odds)[0].numpy(force=True))
    evidence = np.stack([arcs.means(x.expand_as(odds)[0].numpy(force=True)) for x in (odds, rates)])
    strengths = logistic_judge(fitted.MIXES[embedding])(evidence.T, *arcs.ends)
    return arcs, Regions(arcs, arcs.saliency(strengths), evidence, look)


def local_odds(look: Tensor) -> Tensor:
    """The log-odds of a border in each direction, `(B, DIRECTIONS, H, W)`."""
    return cues.mixed(cues.local_cues(look), fitted.CUE_WEIGHTS) + fitted.CUE_BIAS


def relief(look: Tensor, odds: Tensor) -> Tensor:
    """What the watershed floods: the local odds, with the finest gradient to place the ridges."""
    return odds.amax(1) + 10 * cues.across(cues.tensor_of(look, 0.8)).amax(1)


def global_rates(
    look: Tensor, strength: Tensor, embedding: Embedding, settings: Settings
) -> tuple[Tensor, Tensor, Tensor]:
    """The embedding's rate of change in each direction, with `converged` and `iterations`."""
    if embedding is None:
        steps = look.new_zeros(len(look), dtype=torch.int64)
        return torch.zeros_like(strength), steps == 0, steps
    small = shrunk(look, reduced_shape(look.shape[2:], WORKING_PIXELS))
    graph = working_graph(small, strength / strength.amax((2, 3), keepdim=True).clamp(min=0.5), 3)
    found: Result
    if embedding == "pfe":
        found = embed(graph, small, settings)
        channels = found.embedding
    else:
        found = eigen.smallest(
            graph, 8, seed=settings.seed, tol=settings.tol / 10, max_iter=100, name="hierarchy"
        )
        channels = eigen.weighted(found)
    channels = channels / per_sample_view(
        contrast(channels) * channels.shape[1] ** 0.5 + 1e-6, channels
    )
    rates = cues.across(cues.tensor_of(guided_enlarge(channels, small, look), 2))
    return rates.sqrt(), found.converged, found.iterations
