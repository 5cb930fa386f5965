"""First guesses at the embedding (section 4.3)."""

import itertools
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.random import Generator
from gpuseg.graph import eigen, system
from gpuseg.graph.affinity import likeness
from gpuseg.graph.base import Graph
from gpuseg.graph.inputs import varies
from gpuseg.ops import mixture, nodata
from gpuseg.ops.assignment import one_hot, region_means, renumber
from gpuseg.ops.color import leading_components
from gpuseg.ops.kmeans import kmeans

Start: TypeAlias = Literal["wsc", "hierarchical", "gmm", "color", "random"]

_MOST_BITS = 5
_RIDGE = 1e-3
_WSC_DIMS = 8


def first_guess(
    init: Start, graph: Graph, look: Tensor | None, dims: int, seed: int, tol: float
) -> Tensor:
    """`(B, dims, *shape)`. `tol` is 0 where nothing may be read back."""
    guess = _guess(init, graph, look, dims, seed, tol)
    if look is None:
        return guess
    # A constant picture says nothing, and its rounding errors would be blown up. Its graph may
    # still hold given boundaries.
    telling, fallback = varies(look)[..., None, None], torch.zeros_like(guess)
    if checks.readable(telling) and not telling.all():
        weights = graph.weights.flatten(1)
        has_borders = ((weights > 0) & (weights < 0.5)).any(1).view(-1, 1, 1, 1)
        fallback = _spectrum(graph, dims, seed, tol).vectors * has_borders
    return guess.where(telling, fallback)


def _guess(
    init: Start, graph: Graph, look: Tensor | None, dims: int, seed: int, tol: float
) -> Tensor:
    draws = Generator(seed, graph.weights)
    if init == "random":
        # Spread along the graph first: white noise would be flattened to nothing in one round.
        leak = 1e-3 * graph.degree
        noise = leak * draws.normal(1, dims, *graph.shape)
        return system.ScreenedPoisson(graph, leak).solve(noise, tol=tol and 1e-2)
    if look is None:
        if init != "wsc":
            raise InputError(f"init={init!r} needs a picture; a graph takes 'wsc' or 'random'")
        return _spectrum(graph, dims, seed, tol).vectors
    look = leading_components(look, 4)
    if init == "color":
        return _products(look, dims)

    bits = min(dims, _MOST_BITS)
    points, count, valid = look.flatten(2), 2**bits, graph.valid
    if init == "gmm":
        everywhere = nodata.zeroed(torch.ones_like(look[:, :1], dtype=torch.bool), valid).flatten(1)
        model = mixture.fit(mixture.sample(points, everywhere, 2000), count, draws, ridge=_RIDGE)
        labels = model.parts(points).max(1).indices
    elif init == "hierarchical":
        labels = _agglomerated(look, count)
    else:
        pairs = _spectrum(likeness(look, 3, 0.5, 1e-4, pieces=valid), _WSC_DIMS, seed, tol)
        labels = kmeans(
            eigen.weighted(pairs).flatten(2), count, seed=seed, restarts=2, valid=valid
        )[0]

    # In order of lightness, so that like clusters share the leading bits of their codes.
    means, sizes = region_means(points, nodata.marked(labels, valid), count)
    labels, _ = renumber(labels, means[..., 0], sizes)
    members = one_hot(nodata.marked(labels, valid), count).to(points)
    logs = mixture.from_members(mixture.quadratic(points), members, points.shape[1], _RIDGE).parts(
        points
    )
    # As shares of 1: a bare density is far higher for a tight cluster, which then takes over.
    densities = (logs - logs.amax(1, keepdim=True)).clamp(min=-30).softmax(1)
    numbers = torch.arange(count, device=points.device)
    codes = torch.stack([numbers >> bit & 1 for bit in reversed(range(bits))]).to(points)
    if dims > bits:
        codes = torch.cat([codes, draws.uniform(dims - bits, count).round()])
    return (codes @ densities).unflatten(2, graph.shape)


def _spectrum(graph: Graph, count: int, seed: int, tol: float) -> eigen.Eigenpairs:
    return eigen.smallest(
        graph, count, seed=seed, tol=tol and 3e-2, max_iter=30 if tol else 4, name=None
    )


def _products(look: Tensor, dims: int) -> Tensor:
    """Products of two channels, then of three and so on, as the paper's R∘G, R∘B, G∘B and R∘G∘B."""
    channels = (look - look.amin((2, 3), keepdim=True)).unbind(1)
    pick = itertools.combinations if len(channels) > 1 else itertools.combinations_with_replacement
    sets = [chosen for size in range(2, dims + 2) for chosen in pick(channels, size)]
    sets += [(channels[0],) * power for power in range(1, dims + 1)]
    return torch.stack([torch.stack(chosen).prod(0) for chosen in sets[:dims]], 1)


def _agglomerated(look: Tensor, count: int) -> Tensor:
    """Felzenszwalb's superpixels, merged by Ward's rule on their mean colours. On the CPU."""
    from scipy.cluster.hierarchy import fcluster, ward
    from skimage.segmentation import felzenszwalb

    found = [look.new_zeros(0, look.shape[2:].numel(), dtype=torch.int64)]
    for sample in look:
        pixels = sample[:3].permute(1, 2, 0).numpy(force=True)
        size = max(pixels[..., 0].size // 1000, 1)
        pieces = (
            torch.from_numpy(felzenszwalb(pixels, 1, min_size=size)).view(1, -1).to(look.device)
        )
        means = region_means(sample.flatten(1)[None], pieces, int(pieces.max()) + 1)[0][0]
        merged = (
            fcluster(ward(means.numpy(force=True)), count, "maxclust") - 1
            if len(means) > 1
            else [0]
        )
        found.append(torch.as_tensor(merged).to(pieces)[pieces])
    return torch.cat(found)
