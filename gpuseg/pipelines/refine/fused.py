"""The rounds on a CPU, for the pixels in doubt and the classes that they could take."""

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.ops.convolution import extended_index
from gpuseg.ops.filters import gaussian_taps
from gpuseg.pipelines.refine import step
from gpuseg_kernels.mean_field import RunKernels

# Pixels are polled in runs along a row, which vectorise.
RUN = 32


def rounds(
    problem: step.Problem,
    quorum: float,
    doubted: Tensor,
    count: int,
    sigmas: list[float],
    kernels: RunKernels,
) -> Tensor:
    """The settled beliefs of one flat picture after `count` steps. `doubted` is true on whole runs."""
    classes, height, width = problem.unary.shape[1:]
    down, across = (max(1, *(abs(x[axis]) for x in problem.offsets)) for axis in (1, 2))
    margins = across, across + -width % RUN, down, down
    beliefs, features, unary = (
        functional.pad(x[0], margins)
        for x in (problem.unary.softmax(1) * problem.present, problem.features, problem.unary)
    )
    stride, (y, x) = beliefs.shape[2], doubted[0, 0, :, ::RUN].nonzero().unbind(1)
    runs = (y + down) * stride + RUN * x + across
    places = (runs[:, None] + torch.arange(RUN)).flatten()
    present = functional.pad(problem.present[0].expand(1, height, width), margins).flatten()[places]
    offsets = torch.tensor([dy * stride + dx for _, dy, dx in problem.offsets], dtype=torch.int64)
    flat, own = beliefs.view(classes, -1), unary.view(classes, -1).index_select(1, places)
    scores = flat.new_empty(classes, len(runs), RUN)
    kernels.turnout(flat, offsets, runs, scores)
    rarity = step.rarity_of(scores, problem.offsets, quorum)
    weights = float(problem.strength), float(problem.nearness), float(problem.abstention)
    fixed = features.view(3, -1), offsets, stride, runs, own.view_as(scores), rarity, *weights
    for _ in range(count):
        kernels.score_runs(flat, *fixed, scores)
        kernels.put_runs(scores.softmax(0), present.view(-1, RUN), runs, flat)

    blur: list[Tensor] = []
    for sigma, length, first in zip(sigmas, (height, width), (down, across), strict=True):
        taps = gaussian_taps(sigma, flat)
        blur += [first + extended_index(length, len(taps) // 2, len(taps) // 2, False, flat), taps]
    found, work = torch.empty_like(problem.unary), flat.new_empty(16, 2, len(blur[2]))
    rows, row_taps, columns, column_taps = blur
    kernels.settle(
        beliefs, problem.unary[0], step.FLOOR, rows, row_taps, columns, column_taps, work, found[0]
    )
    return found
