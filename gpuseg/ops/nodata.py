"""Working round missing pixels. `valid` is bool `(B, 1, *space)`, or None if none is missing."""

import torch
from torch import Tensor

from gpuseg.core.tensors import as_float
from gpuseg.ops import resize

# The label of a missing pixel.
MISSING = -1
# The most values that are filled at once.
_PLANES = 1 << 22


def filled(batch: Tensor, valid: Tensor) -> Tensor:
    """With missing pixels smoothly filled from the valid ones round them, in the batch's own type.

    Filters and transforms can then run over the whole grid, and never see what was stored there.
    """
    shares = _pyramid(valid.to(as_float(batch[:0]).dtype))

    def fill(planes: Tensor) -> Tensor:
        values = as_float(planes)
        axes = tuple(range(2, values.ndim))
        low = values.detach().where(valid, torch.inf).amin(axes, keepdim=True)
        high = values.detach().where(valid, -torch.inf).amax(axes, keepdim=True)
        sums = _pyramid(values.where(valid, 0))
        guess = sums[-1] / shares[-1].clamp(min=1e-30)
        for total, share in zip(sums[-2:0:-1], shares[-2:0:-1], strict=True):
            coarse = resize.linear(guess, total.shape[2:])
            guess = torch.where(share > 0, total / share.clamp(min=1e-30), coarse)
        guess = resize.linear(guess, values.shape[2:])
        # Rounding must not widen the range. A sample with no valid pixel becomes 0.
        guess = values.where(valid, guess.clamp(low.nan_to_num(0, 0, 0), high.nan_to_num(0, 0, 0)))
        return (guess if planes.is_floating_point() else guess.round()).to(planes.dtype)

    count = max(1, _PLANES // max(valid.numel(), 1))
    return torch.cat([fill(planes) for planes in batch.split(count, 1)], 1)


def _pyramid(image: Tensor) -> list[Tensor]:
    levels = [image]
    while max(levels[-1].shape[2:]) > 1:
        block = [min(2, length) for length in levels[-1].shape[2:]]
        levels.append(resize.block_mean(levels[-1], block))
    return levels


def both(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """Where both are valid."""
    if first is None:
        return second
    if second is None:
        return first
    return first & second


def part(valid: Tensor | None, index: object) -> Tensor | None:
    """`valid[index]`."""
    return None if valid is None else valid[index]  # type: ignore[index]


def zeroed(batch: Tensor, valid: Tensor | None) -> Tensor:
    """0, or false, where data is missing."""
    return batch if valid is None else batch * valid


def marked(labels: Tensor, valid: Tensor | None) -> Tensor:
    """Labels `(B, *space)` or `(B, N)` with −1 where data is missing."""
    return labels if valid is None else labels.where(valid.reshape(labels.shape), MISSING)


def mean(batch: Tensor, valid: Tensor | None) -> Tensor:
    """Of each channel over its valid pixels, shaped to broadcast."""
    axes = tuple(range(2, batch.ndim))
    if valid is None:
        return batch.mean(axes, keepdim=True)
    return (batch * valid).sum(axes, keepdim=True) / valid.sum(axes, keepdim=True).clamp(min=1)


class ValidPlaces:
    """Maps the flat places of a picture evenly onto those of its valid pixels.

    Whatever is computed from the pixels there, such as clusters, is a statistic of the valid ones.
    """

    def __init__(self, valid: Tensor) -> None:
        self._ranks = valid.flatten(1).cumsum(1, dtype=torch.int32)

    def __getitem__(self, places: slice | Tensor) -> Tensor:
        """`(B, n)`."""
        ranks, count = self._ranks, self._ranks.shape[1]
        if isinstance(places, slice):
            places = torch.arange(*places.indices(count), device=ranks.device)
        wanted = (places * ranks[:, -1:] // count + 1).int()
        return torch.searchsorted(ranks, wanted).clamp(max=count - 1)


def only_valid(points: Tensor, valid: Tensor | None) -> Tensor:
    """Points `(B, F, N)` with the valid ones repeated to take the place of the others."""
    if valid is None:
        return points
    return points.take_along_dim(ValidPlaces(valid)[slice(None)][:, None], 2)
