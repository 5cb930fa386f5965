"""Upsampling that follows the edges of a guide (Kopf, Cohen, Lischinski and Uyttendaele, 2007)."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.ops import defaults
from gpuseg.runtime import backend
from gpuseg_kernels.joint_bilateral import JOINT_BILATERAL, JointBilateralKernels


class _Cells(NamedTuple):
    """Along one axis: the cells near each pixel, and their weights or costs. Both are `(cells, pixels)`."""

    indices: Tensor
    weights: Tensor


def upsample(
    signal: Tensor, small: Tensor, guide: Tensor, pieces: tuple[Tensor, Tensor] | None = None
) -> Tensor:
    """`signal`, which lies on the picture `small`, at the size of `guide` and with its edges.

    Each pixel takes after those of the nine cells round it that are near and like it in colour.
    `pieces` numbers the parts of `small` and of `guide` between which nothing may pass.
    """
    if signal.shape[2:] == guide.shape[2:]:
        return signal
    steps = [small.diff(dim=axis).square().sum(1).flatten(1) for axis in (2, 3)]
    usual_step = torch.cat(steps, 1).sum(1) / small.shape[2:].numel()
    usual_step = usual_step.clamp(min=1e-10).view(-1, 1, 1, 1)
    both = torch.cat([small, signal], 1)
    by_row, by_column = (_three_nearest(small, guide, axis) for axis in (2, 3))
    if pieces is None and (kernels := backend.kernels(JOINT_BILATERAL, signal, small, guide)):
        return _fused_upsample(both, guide, by_row, by_column, usual_step, kernels)

    total, mass = signal.new_zeros(()), signal.new_zeros(())
    for i, j in itertools.product(range(3), repeat=2):
        rows, columns = by_row.indices[i], by_column.indices[j]
        cells = both.index_select(3, columns).index_select(2, rows)
        colors, values = cells.split([small.shape[1], signal.shape[1]], 1)
        distance = (guide - colors).square().sum(1, keepdim=True) / usual_step
        # A heavy tail, so that a pixel unlike all nine still gets a value.
        likeness = (defaults.UPSAMPLING_ALIKE + distance) ** -2
        weight = likeness * (by_row.weights[i, :, None] * by_column.weights[j])
        if pieces is not None:
            same = pieces[0].index_select(3, columns).index_select(2, rows) == pieces[1]
            weight = weight * (same + 1e-12)
        total = total.addcmul(weight, values)
        mass = mass + weight
    return total / mass


def _fused_upsample(
    both: Tensor, guide: Tensor, by_row: _Cells, by_column: _Cells, usual_step: Tensor,
    kernels: JointBilateralKernels,
) -> Tensor:  # fmt: skip
    batch, channels, height, width = guide.shape
    wide = both.to(guide)[..., by_column.indices].movedim(3, 0).contiguous()
    result = guide.new_empty(batch, both.shape[1] - channels, height, width)
    work = guide.new_empty(batch, height, 2, width)
    kernels.enlarge(
        wide, guide.contiguous(), by_row.indices, by_row.weights.to(guide),
        by_column.weights.to(guide), 1 / usual_step.flatten(), work, result,
    )  # fmt: skip
    return result


def upsample_labels(labels: Tensor, small: Tensor, guide: Tensor) -> Tensor:
    """`labels` `(B, h, w)` of the picture `small`, at the size of `guide`, which is in the same units.

    Each pixel takes the label of that one of the four cells round it that is nearest in colour and place.
    """
    usual_step = small.diff(dim=3).square().sum(1).flatten(1).sum(1) / small.shape[2:].numel()
    price = defaults.LABEL_DISTANCE_COST * usual_step.clamp(min=1e-10)
    rows, down = _two_nearest(small, guide, 2)
    columns, across = _two_nearest(small, guide, 3)
    if kernels := backend.kernels(JOINT_BILATERAL, small):
        result = labels.new_empty(len(labels), *guide.shape[2:])
        pixels = guide if guide.dtype == torch.uint8 else guide.to(small)
        kernels.choose(
            labels.contiguous(), small.contiguous(), pixels.contiguous(), rows, down, columns,
            across, price, result,
        )  # fmt: skip
        return result
    result = labels.new_zeros(())
    best = small.new_full((), torch.inf)
    for i, j in itertools.product(range(2), repeat=2):
        colors = small[..., rows[i], :][..., columns[j]]
        cost = (guide.to(small) - colors).square().sum(1)
        cost += price[:, None, None] * (down[i, :, None] + across[j])
        result = labels[..., rows[i], :][..., columns[j]].where(cost < best, result)
        best = best.minimum(cost)
    return result


def _places(small: Tensor, guide: Tensor, axis: int) -> Tensor:
    """Of the pixels' centres, counted in cells."""
    cells, pixels = small.shape[axis], guide.shape[axis]
    return (torch.arange(pixels, device=guide.device) + 0.5) * (cells / pixels) - 0.5


def _three_nearest(small: Tensor, guide: Tensor, axis: int) -> _Cells:
    """With Gaussian weights."""
    places = _places(small, guide, axis)
    cells = [(places.round() + step).clamp(0, small.shape[axis] - 1) for step in (-1, 0, 1)]
    weights = [torch.exp(-defaults.UPSAMPLING_FALLOFF * (cell - places) ** 2) for cell in cells]
    return _Cells(torch.stack(cells).long(), torch.stack(weights))


def _two_nearest(small: Tensor, guide: Tensor, axis: int) -> _Cells:
    """With their squared distances."""
    places = _places(small, guide, axis)
    steps = torch.arange(2, device=guide.device)[:, None]
    cells = (places.floor() + steps).clamp(0, small.shape[axis] - 1)
    return _Cells(cells.long(), (cells - places).square().to(small))
