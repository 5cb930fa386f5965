"""The matting Laplacian on a CPU, for the unknown pixels alone. They are a thin band of the picture."""

import torch
from torch import Tensor

from gpuseg.methods.matting import defaults
from gpuseg.ops.morphology import dilated
from gpuseg_kernels.matting import GridKernels, MattingKernels

# A window's mean colour, and the six entries of the inverse of its covariance.
_STATISTICS = 9
# A window's three slopes, its offset and its count.
_FIT_TERMS = 5


class BandLaplacian:
    """For one picture. Signals are `(1, 1, n)`, with a value for each of the flat `places`."""

    def __init__(
        self, colors: Tensor, unknown: Tensor, ridge: float, kernels: MattingKernels
    ) -> None:
        self.places = unknown.flatten().nonzero()[:, 0]
        self._kernels = kernels
        self._width = colors.shape[3]
        self._centers = _window_centers(unknown)
        self._colors = colors[0].flatten(1).contiguous()
        self._statistics = colors.new_empty(len(self._centers), _STATISTICS)
        kernels.statistics(
            self._colors,
            self._centers,
            self._width,
            ridge,
            defaults.RELATIVE_RIDGE,
            self._statistics,
        )
        self._alpha = torch.zeros_like(self._colors[0])
        # A row and a pixel to spare at each end let the kernel read neighbours without a test.
        spare = self._width + 1
        self._fits = colors.new_zeros(len(self._alpha) + 2 * spare, _FIT_TERMS)

    def __call__(self, values: Tensor) -> Tensor:
        """L α at the unknown pixels, for an α that is 0 at all others."""
        return self.of_picture(self._alpha.index_copy_(0, self.places, values[0, 0]))

    def of_picture(self, alpha: Tensor) -> Tensor:
        """L α at the unknown pixels, for an α with a value at every pixel."""
        kernels, colors, width = self._kernels, self._colors, self._width
        flat = alpha.contiguous().flatten()
        product = alpha.new_empty(len(self.places))
        kernels.fit(colors, flat, self._centers, width, self._statistics, self._fits)
        kernels.misfit(colors, flat, self.places, width, self._fits, product)
        return product[None, None]


def _window_centers(unknown: Tensor) -> Tensor:
    """The flat places of the whole windows that hold an unknown pixel."""
    is_center = dilated(unknown, 1)[0, 0].clone()
    is_center[[0, -1]] = False
    is_center[:, [0, -1]] = False
    return is_center.flatten().nonzero()[:, 0]


class GridLaplacian:
    """`Laplacian` in one launch a product, for a batch on a GPU."""

    def __init__(self, colors: Tensor, unknown: Tensor, ridge: float, kernels: GridKernels) -> None:
        self._kernels = kernels
        self._colors = colors.contiguous()
        self._unknown = unknown.expand_as(colors[:, :1]).contiguous()
        self._statistics = colors.new_empty(len(colors), 9, *colors.shape[2:])
        kernels.statistics(self._colors, ridge, defaults.RELATIVE_RIDGE, self._statistics)

    def __call__(self, alpha: Tensor, weight: float = 0.0) -> Tensor:
        """(L + weight) α."""
        product = alpha.new_empty(alpha.shape)
        self._kernels.product(
            self._colors, self._statistics, self._unknown, alpha.contiguous(), weight, product
        )
        return product
