"""The first stage: repeat the ADMM step on a picture, or on one tile of it."""

from dataclasses import dataclass
from types import EllipsisType
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.loop import iterate
from gpuseg.image.inputs import Scaled
from gpuseg.methods.aitv import far_values
from gpuseg.methods.aitv.estimation import Statistics
from gpuseg.methods.aitv.fused import stepper
from gpuseg.methods.aitv.missing_data import decouple_nodata
from gpuseg.methods.aitv.settings import Settings
from gpuseg.ops import nodata


class Solution(NamedTuple):
    """A smoothed batch in its own units, its smoothed `extra` channels, and how the solve went."""

    image: Tensor
    extra: Tensor
    fidelity: Tensor
    converged: Tensor
    iterations: Tensor


@dataclass(frozen=True)
class Solver:
    """What all tiles of a picture share. `extra` holds further channels in 0–1, and may be empty."""

    picture: Scaled
    extra: Tensor
    settings: Settings
    statistics: Statistics
    kernel: Tensor | None

    def solve(
        self, data: Tensor, index: EllipsisType | tuple[EllipsisType | slice, ...] = ...
    ) -> Solution:
        """Smooth `data`, which is `picture.part(index)`."""
        settings = self.settings
        colors = data.shape[1]
        extra_channels = self.extra.shape[1]
        excess = None
        # A blur has already spread the far values, so then the model needs them whole.
        if self.picture.reach is not None and self.kernel is None:
            excess = far_values.excess(data)
            data = data - excess
        if extra_channels > 0:
            data = torch.cat([data, self.extra[index]], 1)

        problem, start = settings.problem(self.picture, data, self.statistics, self.kernel)
        advance = stepper(problem, start, self.kernel)
        valid = nodata.part(self.picture.valid, index)
        advance, start = decouple_nodata(advance, start, problem, valid)
        outcome = iterate(advance, start, tol=settings.tol, max_iter=settings.max_iter)

        image, extra = outcome.state.image.split([colors, extra_channels], 1)
        if excess is not None:
            image = image + excess
        return Solution(
            image=self.picture.in_units(image),
            extra=extra,
            fidelity=problem.fidelity,
            converged=outcome.converged,
            iterations=outcome.iterations,
        )
