"""Initialisations of the embedding (section 4.3)."""

import itertools
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.random import Generator
from gpuseg.graph import eigen, system
from gpuseg.graph.affinity import gaussian_affinity
from gpuseg.graph.base import Graph
from gpuseg.graph.inputs import varies
from gpuseg.methods.pfe import defaults
from gpuseg.ops import mixture, nodata
from gpuseg.ops.assignment import one_hot, region_means, renumber
from gpuseg.ops.color import leading_components
from gpuseg.ops.kmeans import kmeans

Init: TypeAlias = Literal["wsc", "hierarchical", "gmm", "color", "random"]

# This bound on log-densities keeps their exponentials clear of slow subnormal numbers.
_LEAST_EXPONENT = -30


def initial_embedding(
    init: Init, graph: Graph, features: Tensor | None, dims: int, seed: int, tol: float
) -> Tensor:
    """`(B, dims, *shape)`. `tol` is 0 where nothing may be read back from the device."""
    if features is None:
        return _for_graph(init, graph, dims, seed, tol)
    guess = _for_picture(init, graph, features, dims, seed, tol)

    # A constant picture holds only rounding errors, which normalising would blow up.
    is_varied = varies(features)[..., None, None]
    if checks.readable(is_varied) and not is_varied.all():
        return guess.where(is_varied, _for_constant_picture(graph, dims, seed, tol))
    return guess.where(is_varied, torch.zeros_like(guess))


def _for_graph(init: Init, graph: Graph, dims: int, seed: int, tol: float) -> Tensor:
    if init == "random":
        return _smooth_noise(graph, dims, seed, tol)
    if init == "wsc":
        return _rough_eigenpairs(graph, dims, seed, tol).vectors
    raise InputError(f"init={init!r} needs a picture; a graph takes 'wsc' or 'random'")


def _for_picture(
    init: Init, graph: Graph, features: Tensor, dims: int, seed: int, tol: float
) -> Tensor:
    if init == "random":
        return _smooth_noise(graph, dims, seed, tol)
    colors = leading_components(features, defaults.INIT_COMPONENTS)
    if init == "color":
        return _channel_products(colors, dims)

    # The other three cluster the pixels, and give each cluster a binary code.
    generator = Generator(seed, graph.weights)
    bits = min(dims, defaults.MAX_CODE_BITS)
    count = 2**bits
    if init == "gmm":
        labels = _mixture_clusters(colors, count, graph.valid, generator)
    elif init == "hierarchical":
        labels = _ward_clusters(colors, count)
    else:
        labels = _spectral_clusters(colors, count, graph.valid, seed, tol)
    memberships = _soft_memberships(colors.flatten(2), labels, count, graph.valid)
    codes = _binary_codes(bits, dims, generator, colors)
    return (codes @ memberships).unflatten(2, graph.shape)


def _for_constant_picture(graph: Graph, dims: int, seed: int, tol: float) -> Tensor:
    """The graph's eigenvectors if it holds given boundaries, and else 0."""
    weights = graph.weights.flatten(1)
    is_boundary = (weights > 0) & (weights < defaults.BOUNDARY_WEIGHT)
    has_boundaries = is_boundary.any(1).view(-1, 1, 1, 1)
    return _rough_eigenpairs(graph, dims, seed, tol).vectors * has_boundaries


def _smooth_noise(graph: Graph, dims: int, seed: int, tol: float) -> Tensor:
    """Noise spread along the graph. White noise would be flattened to nothing in one round."""
    leak = defaults.NOISE_LEAK * graph.degree
    noise = leak * Generator(seed, graph.weights).normal(1, dims, *graph.shape)
    return system.ScreenedPoisson(graph, leak).solve(noise, tol=defaults.NOISE_TOL if tol else 0)


def _rough_eigenpairs(graph: Graph, count: int, seed: int, tol: float) -> eigen.Eigenpairs:
    eigen_tol = defaults.EIGEN_TOL if tol else 0
    max_iter = defaults.EIGEN_MAX_ITER if tol else defaults.EIGEN_FIXED_STEPS
    return eigen.smallest(graph, count, seed=seed, tol=eigen_tol, max_iter=max_iter, name=None)


def _channel_products(colors: Tensor, dims: int) -> Tensor:
    """Products of two channels, then of three and so on, as the paper's R∘G, R∘B, G∘B and R∘G∘B."""
    channels = (colors - colors.amin((2, 3), keepdim=True)).unbind(1)
    sizes = range(2, dims + 2)
    if len(channels) == 1:
        factors = [channels * size for size in sizes]
    else:
        factors = [chosen for size in sizes for chosen in itertools.combinations(channels, size)]
    # Where those are too few, powers of the first channel follow.
    factors += [(channels[0],) * power for power in range(1, dims + 1)]
    return torch.stack([torch.stack(chosen).prod(0) for chosen in factors[:dims]], 1)


def _mixture_clusters(
    colors: Tensor, count: int, valid: Tensor | None, generator: Generator
) -> Tensor:
    """Labels `(B, N)`: each pixel's likeliest component of a Gaussian mixture."""
    points = colors.flatten(2)
    has_data = nodata.zeroed(torch.ones_like(colors[:, :1], dtype=torch.bool), valid).flatten(1)
    sample = mixture.sample(points, has_data, defaults.GMM_SAMPLE_SIZE)
    model = mixture.fit(sample, count, generator, ridge=defaults.COVARIANCE_RIDGE)
    return model.parts(points).max(1).indices


def _spectral_clusters(
    colors: Tensor, count: int, valid: Tensor | None, seed: int, tol: float
) -> Tensor:
    """Labels `(B, N)` by weighted spectral clustering."""
    graph = gaussian_affinity(
        colors, defaults.WSC_RADIUS, defaults.WSC_SHARPNESS, defaults.AFFINITY_FLOOR, pieces=valid
    )
    pairs = _rough_eigenpairs(graph, defaults.WSC_EIGENVECTORS, seed, tol)
    points = eigen.weighted(pairs).flatten(2)
    labels, _ = kmeans(points, count, seed=seed, restarts=defaults.WSC_RESTARTS, valid=valid)
    return labels


def _ward_clusters(colors: Tensor, count: int) -> Tensor:
    """Labels `(B, N)`: Felzenszwalb's superpixels, merged by Ward's rule on their mean colours.

    It runs on the CPU.
    """
    from scipy.cluster.hierarchy import fcluster, ward
    from skimage.segmentation import felzenszwalb

    pixel_count = colors.shape[2:].numel()
    min_size = max(pixel_count // defaults.MAX_SUPERPIXELS, 1)
    labels = colors.new_zeros(len(colors), pixel_count, dtype=torch.int64)
    for index, sample in enumerate(colors):
        pixels = sample[:3].permute(1, 2, 0).numpy(force=True)
        segments = felzenszwalb(pixels, defaults.SUPERPIXEL_SCALE, min_size=min_size)
        superpixels = torch.from_numpy(segments).view(1, -1).to(colors.device)
        superpixel_count = int(segments.max()) + 1
        if superpixel_count == 1:
            continue
        means, _ = region_means(sample.flatten(1)[None], superpixels, superpixel_count)
        clusters = fcluster(ward(means[0].numpy(force=True)), count, "maxclust") - 1
        labels[index] = torch.as_tensor(clusters).to(superpixels)[superpixels[0]]
    return labels


def _soft_memberships(points: Tensor, labels: Tensor, count: int, valid: Tensor | None) -> Tensor:
    """`(B, count, N)`: each pixel's share in each cluster, by a Gaussian fitted to the cluster."""
    # In order of lightness, so that similar clusters share the leading bits of their codes.
    means, sizes = region_means(points, nodata.marked(labels, valid), count)
    ordered, _ = renumber(labels, means[..., 0], sizes)
    members = one_hot(nodata.marked(ordered, valid), count).to(points)
    gaussians = mixture.from_members(
        mixture.quadratic(points), members, points.shape[1], defaults.COVARIANCE_RIDGE
    )
    log_densities = gaussians.parts(points)
    # As shares of 1: a bare density is far higher for a tight cluster, which then takes over.
    relative = log_densities - log_densities.amax(1, keepdim=True)
    return relative.clamp(min=_LEAST_EXPONENT).softmax(1)


def _binary_codes(bits: int, dims: int, generator: Generator, like: Tensor) -> Tensor:
    """`(dims, 2^bits)`: each cluster's number in binary, followed by random bits."""
    count = 2**bits
    numbers = torch.arange(count, device=like.device)
    codes = torch.stack([(numbers >> bit) & 1 for bit in reversed(range(bits))]).to(like)
    if dims == bits:
        return codes
    return torch.cat([codes, generator.uniform(dims - bits, count).round()])
