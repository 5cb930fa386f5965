"""The AITV step on fused kernels. It takes and gives the states of `step`, but works in place."""

from typing import Any

import torch
from torch import Tensor

from gpuseg.core import backend
from gpuseg.methods.sat.step import Problem, State, relative_error
from gpuseg.ops.grid import as_volume
from gpuseg.ops.screened import ScreenedSolver


class FusedStep:
    """Holds the buffers for one problem."""

    def __init__(self, problem: Problem, kernels: Any) -> None:
        data = problem.data
        self._kernels = kernels
        self._solver = None
        if problem.blur is None:
            self._solver = ScreenedSolver(problem.grid, data, backend.kernels("screened", data))
        self._buffer = self._solver.buffer if self._solver else as_volume(torch.empty_like(data))
        self._scales = data.new_tensor(problem.grid.scales)
        self._sums = data.new_zeros(3, data.shape[:-1].numel())
        self._everyone = data.new_ones(len(data), dtype=torch.bool)
        self.on(problem)

    def on(self, problem: Problem) -> "FusedStep":
        """Turn to another problem of the same shape, and keep the buffers."""
        self._problem = problem
        self._alpha, self._fidelity = problem.alpha.contiguous(), problem.fidelity.contiguous()
        return self

    def __call__(self, state: State, running: Tensor | None) -> State:
        problem, kernels, buffer = self._problem, self._kernels, self._buffer
        mask = self._everyone if running is None else running
        split, dual = as_volume(state.split, lead=3), as_volume(state.dual, lead=3)

        weight, target = problem.anchor(state)
        weight = weight.contiguous()
        kernels.right_side(
            as_volume(target.contiguous()), weight, split, dual, state.penalty, self._scales, buffer
        )
        stiffness = problem.smoothness + state.penalty
        if self._solver:
            self._solver.solve(weight, stiffness)
        else:
            right = buffer.view_as(state.image)
            right.copy_(problem.solve(right, weight, stiffness, state.image))
        kernels.shrink(
            buffer, as_volume(state.image), split, dual, state.penalty, self._alpha, self._scales,
            problem.grid.periodic, kernels.SHRINKAGES.index(problem.shrinkage), mask, self._sums,
        )  # fmt: skip
        if state.fit is not None and state.fit_dual is not None:
            pictures = (
                problem.blurred(state.image).contiguous(),
                problem.data,
                state.fit,
                state.fit_dual,
            )
            kernels.refit(
                *map(as_volume, pictures), weight, self._fidelity, problem.noise == "poisson",
                mask, self._sums,
            )  # fmt: skip

        error = relative_error(*self._sums.view(3, len(mask), -1).sum(2))
        penalty = problem.grown(state.penalty)
        if running is not None:
            penalty = torch.where(running, penalty, state.penalty)
        return state._replace(penalty=penalty, error=error)
