"""The few patterns by which a background varies, such as a lamp that lights part of it."""

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.methods.rpca.step import State
from gpuseg.pipelines.background import defaults
from gpuseg.pipelines.background.measures import mean_square


def variation_modes(solution: State, steadiness: Tensor | float) -> Tensor | None:
    """The unit patterns `(modes, C, H, W)` by which the low-rank part varies, if it does."""
    # In a crowded clip, the low-rank part's changes are mostly those of missed objects.
    is_open = solution.mask.mean() < defaults.CROWDED_SHARE
    if not is_open:
        return None
    backgrounds = solution.background[0]
    rows = (backgrounds - backgrounds.mean(0)).flatten(1)
    powers, vectors = torch.linalg.eigh(rows @ rows.T)
    strong = int((powers > steadiness**2 * rows.shape[1]).sum())
    count = min(strong, defaults.MOST_MODES)
    if count == 0:
        return None
    return functional.normalize(vectors[:, -count:].T @ rows).view(count, *backgrounds.shape[1:])


def explained_by(modes: Tensor, residual: Tensor) -> Tensor:
    """The part of each residual that `modes` explain, by least squares that pass over objects."""
    rows = modes.flatten(1)
    ridge = defaults.MODE_RIDGE * torch.eye(len(modes), dtype=rows.dtype, device=rows.device)
    scale = defaults.MODE_OUTLIER_SCALE * defaults.ALIKE
    fit = torch.zeros_like(residual)
    for _ in range(defaults.MODE_FITS):
        weights = (1 + mean_square(residual - fit) / scale**2) ** -2
        weighted = (weights[:, None] * modes).flatten(2)
        gram = weighted @ rows.T + ridge
        coefficients = torch.linalg.solve(gram, weighted @ residual.flatten(1)[..., None])
        fit = (coefficients[..., 0] @ rows).view_as(residual)
    return fit
