"""Find the feature maps in what a network gives, where no interface says which they are."""

import math

from torch import Tensor

from gpuseg.backbones import defaults
from gpuseg.image.inputs import has_aspect


def maps_in(output: object, grid: tuple[int, int]) -> list[Tensor]:
    """As `(B, F, h, w)`, however they are nested. `grid` has the picture's proportions."""
    if isinstance(output, Tensor):
        features = _as_map(output, grid)
        return [] if features is None else [features]
    if isinstance(output, dict):
        output = list(output.values())
    if isinstance(output, list | tuple):
        return [features for part in output for features in maps_in(part, grid)]
    return []


def _as_map(output: Tensor, grid: tuple[int, int]) -> Tensor | None:
    """None for what has no layout in space."""
    cells = math.prod(grid)
    if output.ndim == 3 and 0 <= output.shape[1] - cells <= defaults.MOST_EXTRA_TOKENS:
        # Class and register tokens come first.
        return output[:, -cells:].mT.unflatten(2, grid)
    if output.ndim != 4 or output.shape[2:].numel() == 1:
        return None
    if not has_aspect(output.shape[2:], grid) and has_aspect(output.shape[1:3], grid):
        return output.permute(0, 3, 1, 2)
    return output
