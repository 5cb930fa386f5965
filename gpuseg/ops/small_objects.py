"""Join small objects to the regions round them. Clustering judges pixels alone, and leaves thousands."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks, execution
from gpuseg.ops import defaults
from gpuseg.ops.grid import as_volume
from gpuseg.ops.tiles import MOST_VALUES
from gpuseg.runtime import backend
from gpuseg_kernels.components import COMPONENTS, ComponentKernels
from gpuseg_kernels.regions import REGIONS


def merge_small_objects(
    labels: Tensor,
    centers: Tensor,
    features_at: Callable[[Tensor, Tensor], Tensor],
    min_size: int | None,
) -> Tensor:
    """`labels` `(B, *space)`, changed in place. Small objects join their most alike neighbours.

    `features_at(samples, places)` gives `(n, F)`.
    """
    count = labels.shape[1:].numel()
    if min_size is not None:
        size = min_size
    elif centers.shape[1] > 2:
        size = min(defaults.SMALL_OBJECT_PIXELS, int(defaults.SMALL_OBJECT_SHARE * count))
    else:
        return labels  # Thin things must survive a plain threshold.
    if size < 2 or not checks.readable(labels):
        return labels
    if (
        execution.is_queued(labels)
        and size <= 2 * defaults.SMALL_OBJECT_PIXELS
        and labels.numel() <= MOST_VALUES
    ):
        places, pieces = _by_spreading(labels, size)
    elif kernels := backend.kernels(COMPONENTS, labels):
        places, pieces = _by_filling(labels, size, kernels)
    else:
        places, pieces = _on_the_host(labels, size)
    if len(places):
        samples = places // count
        features = features_at(samples, places % count)
        _merge(labels, places, samples, centers, features, pieces if min_size is None else None)
    return labels


def _on_the_host(labels: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The flat places of the pixels in small pieces, and their pieces' numbers, below their count."""
    from skimage.measure import label

    found, first = [labels.new_zeros(2, 0, device="cpu")], 0
    for index, sample in enumerate(labels.cpu()):
        pieces = torch.from_numpy(label(sample.numpy(), background=-1, connectivity=1)).flatten()
        places = ((torch.bincount(pieces) < size)[pieces] & (pieces > 0)).nonzero()[:, 0]
        numbers = pieces[places].unique(return_inverse=True)[1]
        found.append(torch.stack([places + index * len(pieces), numbers + first]))
        first += len(places)
    places, pieces = torch.cat(found, 1).to(labels.device)
    return places, pieces


def _by_filling(labels: Tensor, size: int, kernels: ComponentKernels) -> tuple[Tensor, Tensor]:
    count = labels.shape[1:].numel()
    volumes = as_volume(labels.contiguous(), lead=1)
    numbers = torch.zeros_like(volumes)
    kernels.number_small(volumes, labels.new_empty(len(labels), min(size, count + 1)), numbers)
    places = torch.from_numpy(np.flatnonzero(numbers.numpy() > 0))
    # Each sample's numbers start from 1, and there are no more of them than it has places.
    firsts = torch.searchsorted(places, places // count * count)
    return places, numbers.flatten()[places] + (firsts - 1)


def _by_spreading(labels: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Each pixel takes the least number beside it. A piece that has not settled by then is not small."""
    flat, places = labels.flatten(), torch.arange(labels.numel(), device=labels.device)
    beside = _beside(places, labels.shape[1:])
    around = beside = beside.where(flat[beside] == flat, places)
    for _ in range(size - 1):
        around = around.amin(0)[beside]
    pieces = around[0]
    weights = torch.where((around != pieces).any(0) | (flat < 0), size, 1)
    sizes = torch.zeros_like(places).scatter_add_(0, pieces, weights)
    places = (sizes[pieces] < size).nonzero()[:, 0]
    return places, torch.searchsorted(places, pieces[places])


def _beside(places: Tensor, shape: torch.Size) -> Tensor:
    """`(1 + 2 · axes, n)`: the flat `places` and their neighbours, or at the rim the places again."""
    rows = [(1, 1, 0, 0)]
    for axis, length in enumerate(shape):
        stride = shape[axis + 1 :].numel()
        rows += [(stride, length, 0, -stride), (stride, length, length - 1, stride)]
    strides, lengths, rims, steps = places.new_tensor(rows).split(1, 1)
    return places.addcmul(places // strides % lengths != rims, steps)


def _merge(
    labels: Tensor, places: Tensor, samples: Tensor, centers: Tensor, features: Tensor,
    pieces: Tensor | None,
) -> None:  # fmt: skip
    """From the rim of each object inwards. Given the `pieces`, one that stands out all round stays."""
    flat = labels.view(-1)
    rows = torch.cat([samples[None], flat[places][None], _beside(places, labels.shape[1:])])
    flat.index_fill_(0, places, -1)
    while True:
        samples, own, places = rows[0], rows[1], rows[2]
        chosen, least = _nearest_neighbors(flat, samples, rows[3:], centers, features)
        if pieces is not None:
            # By counts, since sums of floats are not deterministic on a GPU.
            stands_out = torch.where(least > _reach(centers)[samples], 1, -1) * (chosen >= 0)
            stays = torch.zeros_like(pieces).scatter_add_(0, pieces, stands_out)[pieces] > 0
            chosen = own.where(stays, chosen)
        left = (chosen < 0).nonzero()[:, 0]
        if len(left) in (0, len(places)):
            flat[places] = own if len(left) else chosen
            return
        flat[places] = chosen
        rows, features, pieces = rows[:, left], features[left], None


def _nearest_neighbors(
    flat: Tensor, samples: Tensor, beside: Tensor, centers: Tensor, features: Tensor
) -> tuple[Tensor, Tensor]:
    """Of the labels `beside` each pixel, the one with the nearest centre, or −1; and the distance."""
    if kernels := backend.kernels(REGIONS, features, centers):
        chosen, distances = torch.empty_like(samples), features.new_empty(len(samples))
        kernels.nearest_neighbors(
            flat, samples.contiguous(), beside.contiguous(), centers.contiguous(),
            features.contiguous(), chosen, distances,
        )  # fmt: skip
        return chosen, distances
    # The label −1 picks a centre that is infinitely far.
    table, theirs = functional.pad(centers, (0, 0, 0, 1), value=torch.inf), flat[beside]
    distances, best = torch.linalg.vector_norm(table[samples, theirs] - features, dim=2).min(0)
    return theirs.gather(0, best[None])[0], distances


def _reach(centers: Tensor) -> Tensor:
    """For each sample, the distance past which a pixel stands out. Barred centres are far away."""
    real = centers.where(centers < 1e6, centers[:, :1])
    distances = torch.cdist(real, real, compute_mode="donot_use_mm_for_euclid_dist")
    return defaults.DISTINCT_OBJECT * distances.amax((1, 2))
