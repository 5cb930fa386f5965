"""AITV smoothing of a scene, in which each batch of frames starts from the end of the last."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.loop import Advance, iterate
from gpuseg.image.inputs import Scaled
from gpuseg.methods.aitv import far_values
from gpuseg.methods.aitv.estimation import Statistics
from gpuseg.methods.aitv.fused import FusedStep, stepper
from gpuseg.methods.aitv.missing_data import decouple_nodata
from gpuseg.methods.aitv.settings import Settings
from gpuseg.methods.aitv.step import Problem, State
from gpuseg.ops import filters, nodata
from gpuseg.video.regions import defaults

# Keeps the exponential clear of subnormal numbers, which are slow.
_MAX_EXPONENT = 30


class Smoothed(NamedTuple):
    """A smoothed batch in 0–1, each frame's λ and count of steps, and the batch's noise level."""

    image: Tensor
    fidelity: Tensor
    iterations: Tensor
    sigma: Tensor


def penalty_growth(steps: int) -> float:
    """The factor a step that takes the penalty from its first value to its last."""
    return float((defaults.LAST_PENALTY / defaults.FIRST_PENALTY) ** (1 / max(steps - 1, 1)))


class Smoother:
    """Call it with each batch of a scene in turn. It holds the buffers and the last state."""

    def __init__(self, settings: Settings, steps: int, temporal: float) -> None:
        self._settings = settings
        self._steps = steps
        self._temporal = temporal
        self._last: State | None = None
        self._advance: Advance[State] | None = None
        self._running_mean: Tensor | None = None

    def __call__(self, picture: Scaled) -> Smoothed:
        data = picture.data
        statistics = _first_frame_statistics(picture)
        sigma = statistics.sigma[0]
        if self._temporal:
            data = torch.cat([self._blend(frame, sigma) for frame in data.split(1)])

        problem, start = self._settings.problem(picture, data, statistics, None)
        start = self._warm_start(start, problem)
        self._advance = self._stepper(problem, start)
        advance, start = decouple_nodata(self._advance, start, problem, picture.valid)

        rounds = defaults.COLD_START_ROUNDS if self._last is None else 1
        for _ in range(rounds):
            outcome = iterate(advance, start, tol=0, max_iter=self._steps)
            start = outcome.state._replace(penalty=start.penalty)
        self._last = outcome.state
        return Smoothed(outcome.state.image, problem.fidelity, outcome.iterations * rounds, sigma)

    def _warm_start(self, start: State, problem: Problem) -> State:
        """Give every frame the split and the dual of the last frame before the batch."""
        if self._last is not None:
            start.split.copy_(self._last.split[-1:])
            start.dual.copy_(self._last.dual[-1:])
        return start._replace(penalty=defaults.FIRST_PENALTY * problem.fidelity)

    def _stepper(self, problem: Problem, start: State) -> Advance[State]:
        """The last batch's step and its buffers, if they fit."""
        is_same_size = self._last is not None and len(self._last.image) == len(problem.data)
        if is_same_size and isinstance(self._advance, FusedStep):
            self._advance.bind(problem)
            return self._advance
        return stepper(problem, start)

    def _blend(self, frame: Tensor, sigma: Tensor) -> Tensor:
        """A running mean, at the pixels whose change the noise explains."""
        if self._running_mean is not None:
            stillness = _stillness(frame, self._running_mean, sigma)
            frame = frame.lerp(self._running_mean, self._temporal * stillness)
        self._running_mean = frame
        return frame


def _first_frame_statistics(picture: Scaled) -> Statistics:
    """The first frame stands for its whole batch."""
    data = picture.data
    inliers = nodata.part(far_values.inliers(picture, data), slice(1))
    return Statistics.of(data[:1], inliers).expanded(len(data))


def _stillness(frame: Tensor, previous: Tensor, sigma: Tensor) -> Tensor:
    """Near 1 where two frames differ by no more than noise, and near 0 elsewhere."""
    squares = (frame - previous).square().mean(1, keepdim=True)
    change = filters.gaussian(squares, defaults.CHANGE_BLUR)
    tolerance = defaults.STILL_PER_NOISE * sigma + defaults.STILL_FLOOR
    exponent = (change / tolerance**2) ** 2
    return torch.exp(-exponent.clamp(max=_MAX_EXPONENT))
