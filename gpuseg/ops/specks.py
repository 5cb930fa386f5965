"""Join specks to the regions round them. Clustering judges each pixel alone, and so leaves thousands."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpuseg.core import backend, checks

# Unless a size is given, a speck has fewer pixels than this, and than this share of the picture.
_SIZE, _SHARE = 10, 1e-3
# It then stays if it is this far from its neighbours, as a share of the way between the farthest centres.
# With two clusters all stay, so that thin things survive a plain threshold.
_DISTINCT = 0.65


def without_specks(
    labels: Tensor,
    centers: Tensor,
    features_at: Callable[[int, Tensor], Tensor],
    min_size: int | None,
) -> Tensor:
    """`labels` `(B, *space)`, changed in place. Each pixel of a speck joins its most alike neighbour."""
    size = min(_SIZE, int(_SHARE * labels.shape[1:].numel())) if min_size is None else min_size
    if size < 2 or (min_size is None and centers.shape[1] < 3) or not checks.readable(labels):
        return labels
    for index, (sample, own) in enumerate(zip(labels, centers, strict=True)):
        places, pieces = _specks(sample, size)
        if len(places):
            _merge(sample, places, pieces, own, features_at(index, places), min_size is None)
    return labels


def _specks(labels: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The flat places of the pixels in small pieces, and the numbers of those pieces, from 0."""
    if backend.is_queued(labels) and size <= 2 * _SIZE:
        pieces, is_large = _by_spreading(labels, size)
    else:
        from skimage.measure import label

        found = label(labels.cpu().numpy(), background=-1, connectivity=1)
        pieces, is_large = torch.from_numpy(found).to(labels.device).flatten(), labels.flatten() < 0
    is_large |= (torch.bincount(pieces) >= size)[pieces]
    places = (~is_large).nonzero()[:, 0]
    return places, pieces[places].unique(return_inverse=True)[1]


def _by_spreading(labels: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Each pixel takes the least number beside it. A piece that has not settled by then is no speck."""
    count = labels.numel()
    places = torch.arange(count, device=labels.device)
    beside = _beside(places, labels.shape)
    beside = beside.where(labels.flatten()[beside] == labels.flatten(), places)
    pieces = places
    for _ in range(size - 1):
        pieces = pieces[beside].amin(0).minimum(pieces)
    unsettled = (pieces[beside] != pieces).any(0).long()
    open_ends = torch.zeros_like(places).scatter_add_(0, pieces, unsettled)
    return pieces, (open_ends[pieces] > 0) | (labels.flatten() < 0)


def _beside(places: Tensor, shape: torch.Size) -> Tensor:
    """`(2 · axes, n)`: the neighbours of flat `places`, or at the rim the places themselves."""
    found = []
    for axis, length in enumerate(shape):
        stride = shape[axis + 1 :].numel()
        at = places // stride % length
        found += [places - stride * (at > 0), places + stride * (at < length - 1)]
    return torch.stack(found)


def _merge(
    labels: Tensor, places: Tensor, pieces: Tensor, centers: Tensor, features: Tensor, spares: bool
) -> None:
    """From the rim of each speck inwards. With `spares`, one that stands out from all round it stays."""
    flat, beside = labels.view(-1), _beside(places, labels.shape)
    own, flat[places] = flat[places], -1
    while len(places):
        theirs = flat[beside]
        distances = (
            (centers[theirs] - features.T).square().sum(2).masked_fill_(theirs < 0, torch.inf)
        )
        least, best = distances.min(0)
        ready, chosen = least < torch.inf, theirs.gather(0, best[None])[0]
        if not ready.any():
            flat[places] = own
            return
        if spares:
            real = centers[(centers.abs() < 1e6).all(1)]
            is_far = least > _DISTINCT**2 * (real[:, None] - real).square().sum(2).amax()
            # By votes, since sums of floats are not repeatable on a GPU.
            votes = torch.zeros_like(pieces).scatter_add_(
                0, pieces, ready * (2 * is_far.long() - 1)
            )
            stays, spares = (votes > 0)[pieces], False
            ready, chosen = ready | stays, own.where(stays, chosen)
        flat[places] = chosen.where(ready, -1)
        left = (~ready).nonzero()[:, 0]
        places, own, beside, features = (x[..., left] for x in (places, own, beside, features))
