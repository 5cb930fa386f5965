"""Upsampling that follows the edges of a guide at the full size."""

import itertools

import torch
from torch import Tensor

from gpuseg.runtime import backend
from gpuseg_kernels.joint_bilateral import JOINT_BILATERAL

# A cell's distance costs this many times the usual square difference between neighbours.
_PLACE = 8.0


def upsample(
    signal: Tensor, small: Tensor, guide: Tensor, pieces: tuple[Tensor, Tensor] | None = None
) -> Tensor:
    """`signal`, which lies on the picture `small`, at the size of `guide` and with its edges.

    Each pixel takes after those of the nine cells round it that are near and that look like it
    (joint bilateral upsampling; Kopf, Cohen, Lischinski and Uyttendaele, 2007). `pieces` numbers
    the parts of `small` and of `guide` between which nothing may pass.
    """
    if signal.shape[2:] == guide.shape[2:]:
        return signal
    steps = [small.diff(dim=axis).square().sum(1).flatten(1) for axis in (2, 3)]
    usual = (
        (torch.cat(steps, 1).sum(1) / small.shape[2:].numel()).clamp(min=1e-10).view(-1, 1, 1, 1)
    )
    both = torch.cat([small, signal], 1)

    def cells(axis: int) -> list[tuple[Tensor, Tensor]]:
        few, many = small.shape[axis], guide.shape[axis]
        place = (torch.arange(many, device=guide.device) + 0.5) * (few / many) - 0.5
        near = [(place.round() + step).clamp(0, few - 1) for step in (-1, 0, 1)]
        return [(cell.long(), torch.exp(-1.5 * (cell - place) ** 2)) for cell in near]

    if pieces is None and (kernels := backend.kernels(JOINT_BILATERAL, signal, small, guide)):
        (rows, down), (columns, across) = (
            map(torch.stack, zip(*cells(x), strict=True)) for x in (2, 3)
        )
        wide = both.to(guide)[..., columns].movedim(3, 0).contiguous()
        batch, _, height, width = guide.shape
        found, work = (
            guide.new_empty(batch, signal.shape[1], height, width),
            guide.new_empty(batch, height, 2, width),
        )
        kernels.enlarge(
            wide,
            guide.contiguous(),
            rows,
            down.to(guide),
            across.to(guide),
            1 / usual.flatten(),
            work,
            found,
        )
        return found
    total, mass = signal.new_zeros(()), signal.new_zeros(())
    for (rows, down), (columns, across) in itertools.product(cells(2), cells(3)):
        look, values = (
            both.index_select(3, columns)
            .index_select(2, rows)
            .split([small.shape[1], signal.shape[1]], 1)
        )
        # A heavy tail, so that a pixel unlike all nine still gets a value.
        likeness = (0.2 + (guide - look).square().sum(1, keepdim=True) / usual) ** -2
        weight = likeness * (down[:, None] * across)
        if pieces is not None:
            same = pieces[0].index_select(3, columns).index_select(2, rows) == pieces[1]
            weight = weight * (same + 1e-12)
        total, mass = total.addcmul(weight, values), mass + weight
    return total / mass


def upsample_labels(labels: Tensor, small: Tensor, guide: Tensor) -> Tensor:
    """`labels` `(B, h, w)` of the picture `small`, at the size of `guide`, which is in the same units.

    Each pixel takes the label of that one of the four cells round it that is nearest in look and place.
    """
    usual = (small.diff(dim=3).square().sum(1).flatten(1).sum(1) / small.shape[2:].numel()).clamp(
        min=1e-10
    )

    def cells(axis: int) -> tuple[Tensor, Tensor]:
        few, many = small.shape[axis], guide.shape[axis]
        place = (torch.arange(many, device=guide.device) + 0.5) * (few / many) - 0.5
        near = (place.floor() + torch.arange(2, device=guide.device)[:, None]).clamp(0, few - 1)
        return near.long(), (near - place).square().to(small)

    (rows, down), (columns, across) = cells(2), cells(3)
    if kernels := backend.kernels(JOINT_BILATERAL, small):
        found = labels.new_empty(len(labels), *guide.shape[2:])
        seen = guide if guide.dtype == torch.uint8 else guide.to(small)
        kernels.choose(
            labels.contiguous(),
            small.contiguous(),
            seen.contiguous(),
            rows,
            down,
            columns,
            across,
            _PLACE * usual,
            found,
        )
        return found
    found = labels.new_zeros(())
    best = small.new_full((), torch.inf)
    for i, j in itertools.product(range(2), repeat=2):
        look, theirs = (x[..., rows[i], :][..., columns[j]] for x in (small, labels))
        cost = (guide.to(small) - look).square().sum(1)
        cost += _PLACE * usual[:, None, None] * (down[i, :, None] + across[j])
        found, best = theirs.where(cost < best, found), best.minimum(cost)
    return found
