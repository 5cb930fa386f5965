"""The options of masked RPCA, and the problem that they make of some frames."""

from typing import NamedTuple, get_args

from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.loop import Outcome
from gpuseg.methods.rpca import step as rpca
from gpuseg.pipelines.background import defaults
from gpuseg.pipelines.background.measures import noise_sample


class Options(NamedTuple):
    """Those of `masked_rpca`."""

    threshold: float | None
    smoothness: float
    steadiness: float
    method: rpca.Method
    tol: float
    max_iter: int

    def checked(self) -> "Options":
        checks.stopping(self.tol, self.max_iter)
        checks.choice("method", self.method, get_args(rpca.Method))
        checks.number("smoothness", self.smoothness, least=0)
        checks.number("steadiness", self.steadiness)
        if self.threshold is not None:
            checks.number("threshold", self.threshold)
        return self


def choose_threshold(frames: Tensor, background: Tensor, given: float | None) -> Tensor:
    """The distance from the background at which a pixel joins the mask."""
    if given is not None:
        return frames.new_full((), given)
    residual = noise_sample((frames - background).detach())
    distances = rpca.distance(residual).flatten().sort().values
    noise = distances[int(len(distances) * defaults.NOISE_QUANTILE)]
    return defaults.LEAST_THRESHOLD + defaults.THRESHOLD_PER_NOISE * noise


def solve(
    frames: Tensor, background: Tensor, threshold: Tensor, options: Options
) -> Outcome[rpca.State]:
    """From an initial `background` for each frame."""
    problem = rpca.Problem(frames, threshold, options.smoothness, options.steadiness)
    return rpca.solve(
        problem, background, method=options.method, tol=options.tol, max_iter=options.max_iter
    )
