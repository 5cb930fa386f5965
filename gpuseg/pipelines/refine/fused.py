"""Mean-field inference by CPU kernels, which visit only the uncertain pixels of one flat picture."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.ops.convolution import extended_index
from gpuseg.ops.mean_field import Offsets
from gpuseg.pipelines.refine import defaults, step
from gpuseg_kernels.mean_field import RunKernels

# Pixels are updated in runs of this length along a row, which vectorise.
RUN = 32
# Into how many parts the blur splits the picture, each with rows of its own to work in.
_BLUR_PARTS = 16


class Margins(NamedTuple):
    """The padding that puts every neighbour inside the array, so that kernels test no bounds."""

    rows: int
    columns: int

    @classmethod
    def of(cls, offsets: Offsets) -> "Margins":
        """At least 1, for the adjacent pixels."""
        rows = max(abs(down) for _, down, _ in offsets)
        columns = max(abs(across) for _, _, across in offsets)
        return cls(max(rows, 1), max(columns, 1))

    def pad(self, planes: Tensor) -> Tensor:
        """Rows are also filled up to whole runs."""
        right = self.columns + -planes.shape[-1] % RUN
        return functional.pad(planes, (self.columns, right, self.rows, self.rows))


def infer(
    problem: step.Problem,
    weights: step.Weights,
    is_uncertain: Tensor,
    kernels: RunKernels,
    *,
    pseudocount: float,
    steps: int,
    blur_taps: tuple[Tensor, ...],
) -> Tensor:
    """As `steps` of `step.step` and then the final blur. `is_uncertain` is true on whole runs."""
    classes, height, width = problem.unary.shape[1:]
    margins = Margins.of(problem.offsets)
    padded_beliefs = margins.pad((problem.unary.softmax(1) * problem.valid)[0])
    beliefs = padded_beliefs.view(classes, -1)
    features = margins.pad(problem.features[0]).view(3, -1)

    # Runs, pixels and offsets as places in the padded, flattened picture.
    stride = padded_beliefs.shape[2]
    row, run_in_row = is_uncertain[0, 0, :, ::RUN].nonzero().unbind(1)
    runs = (row + margins.rows) * stride + RUN * run_in_row + margins.columns
    places = (runs[:, None] + torch.arange(RUN)).flatten()
    flat_offsets = [down * stride + across for _, down, across in problem.offsets]
    offsets = torch.tensor(flat_offsets, dtype=torch.int64)

    valid = margins.pad(problem.valid[0].expand(1, height, width)).flatten()[places].view(-1, RUN)
    unary = margins.pad(problem.unary[0]).view(classes, -1).index_select(1, places)
    unary = unary.view(classes, len(runs), RUN)

    own_weight = float(problem.own_weight)
    mass = torch.empty_like(unary)
    kernels.class_mass(beliefs, offsets, own_weight, runs, mass)
    class_weights = step.inverse_frequency(mass, problem.offsets, pseudocount)
    logits = mass  # Its memory is free by now.
    for _ in range(steps):
        kernels.score_runs(
            beliefs,
            features,
            offsets,
            own_weight,
            stride,
            runs,
            unary,
            class_weights,
            float(weights.strength),
            float(weights.smoothness),
            float(weights.damping),
            logits,
        )
        kernels.put_runs(logits.softmax(0), valid, runs, beliefs)
    return _blurred(padded_beliefs, problem.unary, margins, blur_taps, kernels)


def _blurred(
    padded: Tensor, unary: Tensor, margins: Margins, taps: tuple[Tensor, ...], kernels: RunKernels
) -> Tensor:
    height, width = unary.shape[2:]
    down, across = taps
    rows = _mirrored_places(down, height, margins.rows)
    columns = _mirrored_places(across, width, margins.columns)
    found = torch.empty_like(unary)
    work = padded.new_empty(_BLUR_PARTS, 2, len(columns))
    doubt = defaults.CRF.doubt
    kernels.blur(padded, unary[0], step.FLOOR, doubt, rows, down, columns, across, work, found[0])
    return found


def _mirrored_places(taps: Tensor, length: int, margin: int) -> Tensor:
    """Where one axis of the picture and its mirrored ends lie in the padded array."""
    half = len(taps) // 2
    return margin + extended_index(length, half, half, False, taps)
