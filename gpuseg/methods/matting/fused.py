"""The matting Laplacian on a CPU, for the unknown pixels alone. They are a thin band of the picture."""

import torch
from torch import Tensor

from gpuseg.methods.matting.laplacian import CONDITION
from gpuseg.ops.morphology import dilated
from gpuseg_kernels.matting import MattingKernels


class Band:
    """For one picture. Signals are `(1, 1, n)`, with a value for each unknown pixel."""

    def __init__(
        self, colors: Tensor, unknown: Tensor, ridge: float, kernels: MattingKernels
    ) -> None:
        self._kernels, self._width = kernels, colors.shape[3]
        centers = dilated(unknown, 1)[0, 0].clone()
        centers[[0, -1]] = centers[:, [0, -1]] = False
        self.places, self._centers = (x.flatten().nonzero()[:, 0] for x in (unknown, centers))
        self._colors = colors[0].flatten(1).contiguous()
        self._statistics = colors.new_empty(len(self._centers), 9)
        kernels.statistics(
            self._colors, self._centers, self._width, ridge, CONDITION, self._statistics
        )
        self._alpha = torch.zeros_like(self._colors[0])
        # Each window's slopes, offset and count, with a row to spare before and after.
        self._fits = colors.new_zeros(len(self._alpha) + 2 * self._width + 2, 5)

    def whole(self, alpha: Tensor) -> Tensor:
        """L α at the unknown pixels, for α `(1, 1, H, W)`."""
        flat, found = alpha.contiguous().flatten(), alpha.new_empty(len(self.places))
        self._kernels.fit(
            self._colors, flat, self._centers, self._width, self._statistics, self._fits
        )
        self._kernels.misfit(self._colors, flat, self.places, self._width, self._fits, found)
        return found[None, None]

    def __call__(self, values: Tensor) -> Tensor:
        return self.whole(self._alpha.index_copy_(0, self.places, values[0, 0]))
