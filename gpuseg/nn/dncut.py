"""The normalised cut under a prior, as a layer."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.graph.affinity import gaussian_affinity
from gpuseg.graph.base import Graph
from gpuseg.methods.dncut.qp import Program
from gpuseg.methods.dncut.step import Problem, State, TerminalWeights, step
from gpuseg.nn.layer import Layer, beside, unit_range
from gpuseg.nn.parameters import Positive
from gpuseg.nn.solve import solve
from gpuseg.pipelines.constrained_cut import defaults
from gpuseg.pipelines.constrained_cut.terminals import class_seeds, terminal_weights, unary_of


class _TraceableProgram(Program):
    """A program whose linear solves `torch.compile` sees as single operators."""

    def solve(self, graph: Graph, leak: Tensor, right: Tensor, start: Tensor | None) -> Tensor:
        return solve(graph, leak, right, defaults.LAYER_CG_STEPS)


class DNCut(Layer):
    """Spread a prior and scribbles along the pixels whose features are alike: a soft mask in 0–1.

    Gradients pass through each solve implicitly, so memory does not grow with the steps of CG. It
    learns the `sharpness` of its affinities, its `prior_weight`, and the `confidence` of its output.

    Args:
        steps: Dinkelbach steps. The first is the convex one at λ = 0, which `cutout` uses too.
        radius: How far apart joined pixels may be.
        sharpness: Its initial value. Higher makes weaker edges count as borders.
        prior_weight: Its initial value. Higher follows the prior more, and the features less.
        checkpoint: Keep few steps for the backward pass, and compute the others again.

    Examples:
        >>> import gpuseg, torch
        >>> picture = torch.tensor([0.0] * 4 + [1.0] * 4).repeat(1, 1, 8, 1)
        >>> prior = torch.linspace(0.3, 0.9, 8).expand(1, 1, 8, 8)
        >>> (gpuseg.nn.DNCut()(picture, prior) > 0.5)[0, 0, 0].int().tolist()
        [0, 0, 0, 0, 1, 1, 1, 1]
    """

    def __init__(
        self,
        steps: int = 1,
        *,
        radius: float = 1.5,
        sharpness: float = 8.0,
        prior_weight: float = 0.01,
        checkpoint: bool = False,
    ) -> None:
        super().__init__(steps, checkpoint)
        self.radius = checks.number("radius", radius, least=1, most=10)
        self.sharpness = Positive(checks.number("sharpness", sharpness))
        self.prior_weight = Positive(checks.number("prior_weight", prior_weight))
        self.confidence = Positive(defaults.LAYER_CONFIDENCE)

    def forward(
        self,
        features: Tensor,
        prior: Tensor,
        scribbles: Tensor | None = None,
        *,
        weight: Tensor | None = None,
    ) -> Tensor:
        """The mask, with the channels of `prior`.

        Args:
            features: What is compared, such as colours or a network's output.
            prior: `(B, 1, H, W)`, the probability of the object, or a channel for each class.
            scribbles: `(B, H, W)`, 0 where unmarked. With one channel of prior, 1 is the object
                and 2 the background. With K channels, 1 to K name them.
            weight: `(B, 1, H, W)`, which scales the trust in the prior. Below 0 it counts as 0.
        """
        return self._run(self._mask, "features", features, prior, scribbles, weight)

    def _mask(
        self, features: Tensor, prior: Tensor, scribbles: Tensor | None, weight: Tensor | None
    ) -> Tensor:
        prior = beside("prior", prior, features).clamp(0, 1)
        if scribbles is None:
            marks = torch.zeros_like(prior[:, :1])
        else:
            marks = beside("scribbles", scribbles, features, 1)
        scaled, _, _ = unit_range(features)
        graph = gaussian_affinity(
            scaled, self.radius, self.sharpness(features), defaults.GRAPH_FLOOR
        )
        strength = self.prior_weight(features) * (graph.degree.mean((2, 3), keepdim=True) + 1e-6)
        trust = 1 if weight is None else beside("weight", weight, features, 1).clamp(min=0)

        fields = []
        for channel in range(prior.shape[1]):
            seeds = class_seeds(marks, channel + 1, marks)
            unit = terminal_weights(unary_of(prior, channel), defaults.LAYER_SOFTNESS)
            positive = strength * (trust * unit.positive + defaults.LAYER_LEAST_WEIGHT)
            negative = strength * (trust * unit.negative + defaults.LAYER_LEAST_WEIGHT)
            fields.append(self._cut(graph, seeds, TerminalWeights(positive, negative)))

        log_odds = self.confidence(features) * torch.cat(fields, 1)
        if prior.shape[1] == 1:
            return log_odds.sigmoid()
        # Halved, so that two classes with opposite fields get what the sigmoid would give.
        return (log_odds / 2).softmax(1)

    def _cut(self, graph: Graph, seeds: Tensor, terminals: TerminalWeights) -> Tensor:
        """The field of one class against the rest."""

        # Unrolled steps may depend only on the tensors that are passed to them.
        def problem_of(weights: Tensor, positive: Tensor, negative: Tensor) -> Problem:
            reweighted = graph.reweighted(weights)
            program = _TraceableProgram(reweighted, seeds, rules=(), tol=0)
            return Problem(reweighted, program, TerminalWeights(positive, negative))

        def build_step(*tensors: Tensor) -> Callable[[State, int], State]:
            problem = problem_of(*tensors)
            return lambda state, _: step(state, problem)

        inputs = (graph.weights, terminals.positive, terminals.negative)
        problem = problem_of(*inputs)
        field = problem.least_cut()
        if self.steps == 1:
            return field
        start = problem.state_at(field)
        return self._unroll(build_step, start, *inputs, count=self.steps - 1).field
