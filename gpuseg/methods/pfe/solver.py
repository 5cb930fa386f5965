"""The whole solve on a graph: an initialisation, the two stages, and the channels' weights."""

from typing import NamedTuple, get_args

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks
from gpuseg.core.loop import freezing, iterate
from gpuseg.graph.base import Graph
from gpuseg.methods.pfe import defaults
from gpuseg.methods.pfe.initialization import Init, initial_embedding
from gpuseg.methods.pfe.step import Problem, first_stage, scale_channels, second_stage

# A channel that is scaled to 0–1 peaks below this only if it was constant.
_FULL_RANGE = 0.99


class Settings(NamedTuple):
    """The options of `pfe` that reach the solver, and the lengths of its fixed loops."""

    dims: int
    p: float
    init: Init
    weighting: bool
    penalty: float
    seed: int
    tol: float
    max_iter: int
    first_stage_rounds: int = defaults.FIRST_STAGE_ROUNDS
    inner_steps: int = defaults.INNER_STEPS


class Solution(NamedTuple):
    """The fields of `PfeResult`, always batched."""

    embedding: Tensor
    weights: Tensor
    converged: Tensor
    iterations: Tensor


def embed(graph: Graph, features: Tensor | None, settings: Settings) -> Solution:
    """Embed a batch of graphs. A picture's `features` serve only the initialisation."""
    _check(settings)
    problem = Problem(
        graph=_with_unit_peak(graph),
        penalty=checks.number("penalty", settings.penalty),
        first_stiffness=defaults.FIRST_STAGE_STIFFNESS,
        second_stiffness=defaults.SECOND_STAGE_STIFFNESS,
    )
    with torch.no_grad():
        guess = initial_embedding(
            settings.init, problem.graph, features, settings.dims, settings.seed, settings.tol
        )
    state = problem.start(guess)

    rounds = settings.first_stage_rounds
    if settings.tol == 0:
        rounds = min(rounds, settings.max_iter)
    for _ in range(rounds):
        state = first_stage(state, problem, settings.inner_steps)

    advance = freezing(lambda state: second_stage(state, problem, settings.p, settings.inner_steps))
    outcome = iterate(
        advance, state, tol=settings.tol, max_iter=settings.max_iter, name="pfe", costly=True
    )

    channels, weights = problem.channels_and_weights(outcome.state.embedding)
    if not settings.weighting:
        weights = torch.ones_like(weights)
    # A channel that stayed constant costs nothing, but is worth nothing either.
    varies = channels.flatten(2).amax(2) > _FULL_RANGE
    weights = weights * varies
    embedding = scale_channels(channels, weights)
    return Solution(embedding, weights, outcome.converged, outcome.iterations)


def _check(settings: Settings) -> None:
    checks.stopping(settings.tol, settings.max_iter)
    checks.integer("dims", settings.dims, most=64)
    checks.number("p", settings.p, most=1)
    checks.choice("init", settings.init, get_args(Init))


def _with_unit_peak(graph: Graph) -> Graph:
    """With a greatest weight of 1, which the paper's λ and r assume."""
    # The padding gives a graph with no edges a maximum.
    peak = functional.pad(graph.weights.flatten(1), (0, 1)).amax(1)
    return graph.scaled(1 / peak.where(peak > 0, 1))
