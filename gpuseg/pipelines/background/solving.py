"""The problem that masked RPCA is given for some frames."""

from torch import Tensor

from gpuseg.core.loop import Outcome
from gpuseg.methods.rpca import step as rpca
from gpuseg.pipelines.background import defaults
from gpuseg.pipelines.background.measures import noise_sample
from gpuseg.pipelines.background.options import Options


def pose(frames: Tensor, background: Tensor, level: Tensor, options: Options) -> rpca.Problem:
    """What `options` leave open follows the noise, and the `level` that counts as the whole range."""
    steadiness = defaults.STEADINESS * level if options.steadiness is None else options.steadiness
    if options.threshold is None:
        threshold = defaults.LEAST_THRESHOLD * level + _noise_margin(frames, background)
    else:
        threshold = frames.new_full((), options.threshold)
    return rpca.Problem(frames, threshold, options.smoothness, steadiness)


def solve(problem: rpca.Problem, background: Tensor, options: Options) -> Outcome[rpca.State]:
    """From an initial `background` for each frame."""
    return rpca.solve(
        problem, background, method=options.method, tol=options.tol, max_iter=options.max_iter
    )


def _noise_margin(frames: Tensor, background: Tensor) -> Tensor:
    residual = noise_sample((frames - background).detach())
    distances = rpca.distance(residual).flatten().sort().values
    return defaults.THRESHOLD_PER_NOISE * distances[int(len(distances) * defaults.NOISE_QUANTILE)]
