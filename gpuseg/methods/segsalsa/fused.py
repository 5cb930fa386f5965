"""The SegSALSA step on fused kernels. It takes and gives the states of `step`, in place."""

from typing import Any

import torch
from torch import Tensor

from gpuseg.core import backend
from gpuseg.methods.segsalsa.step import RELAXATION, STIFFNESS, Problem, State, balance
from gpuseg.ops.grid import as_volume
from gpuseg.ops.screened import ScreenedSolver


class FusedStep:
    """Holds the buffers for one problem."""

    def __init__(self, problem: Problem, kernels: Any) -> None:
        like = problem.probabilities
        self._kernels, self._periodic = kernels, problem.grid.periodic
        self._solver = ScreenedSolver(problem.grid, like, backend.kernels("screened", like))
        fixed = torch.full_like(problem.spread, -1) if problem.fixed is None else problem.fixed
        self._p, self._spread, self._weight, self._fixed = (
            as_volume(tensor.to(like).contiguous())
            for tensor in (like, problem.spread, problem.weight.expand_as(fixed), fixed)
        )
        batch, _, depth, height, width = self._p.shape
        self._maps = like.new_empty(batch, depth, height, 3, width)
        self._sums = like.new_zeros(2, batch * depth * height)
        self._scales = like.new_tensor(problem.grid.scales)
        self._stiff_scales = self._scales * STIFFNESS
        self._system = like.new_full((batch,), 2), like.new_full((batch,), STIFFNESS)
        self._everyone = like.new_ones(batch, dtype=torch.bool)

    def __call__(self, state: State, running: Tensor | None) -> State:
        kernels, buffer, maps = self._kernels, self._solver.buffer, self._maps
        mask = self._everyone if running is None else running
        field, fit, positive = map(as_volume, (state.field, state.fit, state.positive))
        edges = as_volume(state.edges, lead=3)

        kernels.measure(
            self._p, self._spread, self._weight, fit, edges, state.penalty, STIFFNESS, maps
        )
        kernels.right_side(
            self._p,
            self._fixed,
            fit,
            positive,
            edges,
            maps,
            state.rescale,
            self._stiff_scales,
            buffer,
        )
        self._solver.solve(*self._system)
        kernels.advance(
            buffer, self._p, self._fixed, field, fit, positive, edges, maps, state.rescale,
            self._scales, RELAXATION, self._periodic, mask, self._sums,
        )  # fmt: skip

        # A finished sample's last fields drift on, but no kernel acts on them any more.
        return State(*state[:4], *balance(state, *self._sums.view(2, len(mask), -1).sum(2)))
