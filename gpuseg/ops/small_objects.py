"""Join specks to the regions round them. Clustering judges each pixel alone, and so leaves thousands."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks, execution
from gpuseg.ops.tiles import MOST_VALUES

# Unless a size is given, a speck has fewer pixels than this, and than this share of the picture.
_SIZE, _SHARE = 10, 1e-3
# It then stays if it is this far from its neighbours, as a share of the way between the farthest centres.
# With two clusters all stay, so that thin things survive a plain threshold.
_DISTINCT = 0.65


def merge_small_objects(
    labels: Tensor,
    centers: Tensor,
    features_at: Callable[[Tensor, Tensor], Tensor],
    min_size: int | None,
) -> Tensor:
    """`labels` `(B, *space)`, changed in place. Each pixel of a speck joins its most alike neighbour.

    `features_at(samples, places)` gives `(n, F)`.
    """
    count = labels.shape[1:].numel()
    size = min(_SIZE, int(_SHARE * count)) if min_size is None else min_size
    if size < 2 or (min_size is None and centers.shape[1] < 3) or not checks.readable(labels):
        return labels
    if execution.is_queued(labels) and size <= 2 * _SIZE and labels.numel() <= MOST_VALUES:
        places, pieces = _by_spreading(labels, size)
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


def _by_spreading(labels: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Each pixel takes the least number beside it. A piece that has not settled by then is no speck."""
    flat, places = labels.flatten(), torch.arange(labels.numel(), device=labels.device)
    beside = _beside(places, labels.shape[1:])
    around = beside = beside.where(flat[beside] == flat, places)
    for _ in range(size - 1):
        around = around.amin(0)[beside]
    pieces = around[0]
    weights = torch.where((around != pieces).any(0) | (flat < 0), size, 1)
    places = (torch.zeros_like(places).scatter_add_(0, pieces, weights)[pieces] < size).nonzero()[
        :, 0
    ]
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
    """From the rim of each speck inwards. Given the `pieces`, one that stands out from all round it stays."""
    flat = labels.view(-1)
    # The label −1 picks a centre that is infinitely far.
    table = functional.pad(centers, (0, 0, 0, 1), value=torch.inf)
    rows = torch.cat([samples[None], flat[places][None], _beside(places, labels.shape[1:])])
    flat.index_fill_(0, places, -1)
    while True:
        samples, own, places, theirs = rows[0], rows[1], rows[2], flat[rows[3:]]
        least, best = torch.linalg.vector_norm(table[samples, theirs] - features, dim=2).min(0)
        chosen = theirs.gather(0, best[None])[0]
        if pieces is not None:
            # By votes, since sums of floats are not repeatable on a GPU.
            votes = torch.where(least > _reach(centers)[samples], 1, -1) * (chosen >= 0)
            stays = torch.zeros_like(pieces).scatter_add_(0, pieces, votes)[pieces] > 0
            chosen = own.where(stays, chosen)
        left = (chosen < 0).nonzero()[:, 0]
        if len(left) in (0, len(places)):
            flat[places] = own if len(left) else chosen
            return
        flat[places] = chosen
        rows, features, pieces = rows[:, left], features[left], None


def _reach(centers: Tensor) -> Tensor:
    """For each sample, the distance past which a pixel stands out. Barred centres are far away."""
    real = centers.where(centers < 1e6, centers[:, :1])
    distances = torch.cdist(real, real, compute_mode="donot_use_mm_for_euclid_dist")
    return _DISTINCT * distances.amax((1, 2))
