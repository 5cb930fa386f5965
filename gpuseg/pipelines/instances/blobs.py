"""How large a picture's objects are, and whether they are bright or dark, from its scale space.

The response is σ² times the lesser of the Hessian's two curvatures. Unlike the determinant of
Lindeberg (1998), it is weak along the rim of a large object. A volume is judged within its slices.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.ops import resize
from gpuseg.ops.filters import gaussian
from gpuseg.pipelines.instances import defaults


class Blobs(NamedTuple):
    """The usual radius in pixels, and the response at that size."""

    radius: float
    response: float


class Survey(NamedTuple):
    """The blobs that are brighter than their surroundings, and those that are darker."""

    bright: Blobs
    dark: Blobs


def survey_blobs(planes: Tensor, noise: float) -> Survey:
    """In `planes` `(N, 1, H, W)`, whose white noise has the deviation `noise`."""
    sigmas, responses = [], []
    for width, blurred, sigma in _scale_space(planes):
        # White noise has this deviation in the mean of the two second derivatives, times σ².
        floor = defaults.RESPONSE_OVER_NOISE * noise / (sigma * width * math.sqrt(8 * math.pi))
        sigmas.append(sigma * width)
        responses.append(
            _summed_responses(blurred, sigma, floor) * sigmas[-1] ** defaults.SIZE_POWER
        )
    bright, dark = torch.stack(responses).T.tolist()
    return Survey(_strongest(sigmas, bright), _strongest(sigmas, dark))


def _scale_space(planes: Tensor) -> Iterator[tuple[int, Tensor, float]]:
    """The width of a level's pixels, the level, and its blur in those pixels."""
    width = 1
    while width == 1 or min(planes.shape[2:]) >= defaults.LEAST_OCTAVE_SIDE:
        for sigma in defaults.OCTAVE_SIGMAS:
            yield width, gaussian(planes, sigma), sigma
        planes, width = resize.halve(planes), 2 * width


def _summed_responses(blurred: Tensor, sigma: float, floor: float) -> Tensor:
    """Of bright and of dark blobs. Each blob counts alike, whatever its area."""
    above, row, below = blurred[..., :-2, :], blurred[..., 1:-1, :], blurred[..., 2:, :]
    down = (above + below).sub_(row, alpha=2)[..., 1:-1]
    across = (row[..., :-2] + row[..., 2:]).sub_(row[..., 1:-1], alpha=2)
    slope = below - above
    mixed = slope[..., 2:] - slope[..., :-2]
    trace = down + across
    gap = down.sub_(across).square_().addcmul_(mixed, mixed, value=1 / 4).sqrt_()
    response = trace.abs().sub_(gap).mul_(sigma**2 / 2).sub_(floor).clamp_(min=0)
    weights = response.pow_(defaults.RESPONSE_POWER)
    total = weights.sum()
    excess_of_dark = weights.mul_(trace.sign_()).sum()
    return torch.stack([total - excess_of_dark, total + excess_of_dark]) / (2 * sigma**2)


def _strongest(sigmas: list[float], responses: list[float]) -> Blobs:
    """At the mean scale of the greatest response and its two neighbours."""
    best = responses.index(max(responses))
    near = range(max(best - 1, 0), min(best + 2, len(sigmas)))
    total = sum(responses[index] for index in near)
    if total <= 0:
        return Blobs(defaults.RADIUS_PER_SIGMA * sigmas[0], 0)
    log_sigma = sum(responses[index] * math.log(sigmas[index]) for index in near) / total
    return Blobs(defaults.RADIUS_PER_SIGMA * math.exp(log_sigma), total)
