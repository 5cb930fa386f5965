"""SegSALSA as a layer."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.tensors import per_sample_view
from gpuseg.methods.segsalsa import defaults
from gpuseg.methods.segsalsa.guide import edge_weights
from gpuseg.methods.segsalsa.initialization import initial_state
from gpuseg.methods.segsalsa.step import Problem, State
from gpuseg.methods.segsalsa.training import trainable
from gpuseg.nn.layer import Layer, beside, unit_range
from gpuseg.nn.parameters import Positive
from gpuseg.ops.grid import Boundary, Grid
from gpuseg.ops.spectrum import Spectrum

# Keeps a class that is masked with −∞ finite.
_MIN_LOG_PROBABILITY = -1e4


class SegSALSA(Layer):
    """Logits to log-probabilities with clean borders, in pictures or volumes. It replaces a CRF.

    It learns its `weight`, `penalty` and edge `sensitivity`, and the `confidence` of its output.

    Args:
        steps: How many ADMM steps to unroll. More carry a region further.
        weight: The λ to start from. Higher is smoother, and loses thin parts. With a guide it is
            2.5 times this where the guide is flat.
        boundary: `"reflect"` or `"periodic"`.
        checkpoint: Keep few steps for the backward pass, and compute the others again.

    Examples:
        >>> import gpuseg, torch
        >>> logits = torch.tensor([1.0, -1.0]).view(1, 2, 1, 1).repeat(1, 1, 9, 9)
        >>> logits[0, :, 4, 4] *= -1
        >>> int(gpuseg.nn.SegSALSA(10)(logits).argmax(1).sum())
        0
    """

    _takes_volumes = True

    def __init__(
        self,
        steps: int = 10,
        *,
        weight: float = defaults.WEIGHT,
        boundary: Boundary = "reflect",
        checkpoint: bool = False,
    ) -> None:
        super().__init__(steps, checkpoint)
        checks.choice("boundary", boundary, ("reflect", "periodic"))
        self.boundary = boundary
        self.weight = Positive(checks.number("weight", weight))
        self.penalty = Positive(1.0)
        self.sensitivity = Positive(defaults.SENSITIVITY)
        self.confidence = Positive(defaults.LAYER_CONFIDENCE)

    def forward(
        self, logits: Tensor, guide: Tensor | None = None, *, weight: Tensor | None = None
    ) -> Tensor:
        """Refine `logits`, which have a channel for each class.

        Args:
            logits: One channel is read as the log-odds of a class, and gives its log-probability.
            guide: A picture or features of the same size. Borders become cheap along its edges.
            weight: `(B, 1, H, W)`, which scales the cost of a border. Below 0 it counts as 0.
        """
        return self._run(self._refined, "logits", logits, guide, weight)

    def _refined(self, logits: Tensor, guide: Tensor | None, weight: Tensor | None) -> Tensor:
        if logits.shape[1] == 1:
            two_classes = torch.cat([torch.zeros_like(logits), logits], 1)
            return self._refined(two_classes, guide, weight)[:, 1:]
        logs = logits.log_softmax(1).clamp(min=_MIN_LOG_PROBABILITY)
        grid = Grid.of(logits, self.boundary)
        costs = self._border_costs(logs, grid, guide, weight)

        # Compressed, or an overconfident network could not be corrected. The slope never reaches 0.
        compressed = -(-logs).log1p()
        probabilities = (defaults.LAYER_INPUT_GAIN * compressed).softmax(1)
        gate = _gate(probabilities, grid)
        field = self._hidden_field(probabilities, costs * gate, grid)

        # The field is mostly 0 or 1, so its own logarithm would give no gradient. It is added to
        # the network's logits instead.
        correction = self.confidence(logs) * gate * field
        return (correction + defaults.LAYER_SKIP_GAIN * compressed).log_softmax(1)

    def _border_costs(
        self, like: Tensor, grid: Grid, guide: Tensor | None, weight: Tensor | None
    ) -> Tensor:
        """λ at each pixel."""
        costs = per_sample_view(self.weight(like).expand(like.shape[0]), like)
        if guide is None:
            # DistributedDataParallel wants a gradient for every parameter.
            costs = costs + 0 * self.sensitivity(like)
        else:
            picture, _, _ = unit_range(beside("guide", guide, like))
            edges = edge_weights(picture, grid, self.sensitivity(like))
            costs = costs * edges * (defaults.GUIDED_WEIGHT / defaults.WEIGHT)
        if weight is None:
            return costs
        return costs * beside("weight", weight, like, 1).clamp(min=0)

    def _hidden_field(self, probabilities: Tensor, costs: Tensor, grid: Grid) -> Tensor:
        spectrum = Spectrum(grid, probabilities).prepared()
        template = Problem(probabilities, costs, spectrum)
        start = initial_state(template, self.penalty(probabilities))
        step = trainable(template, start, preserve_states=self._is_checkpointing)

        def build(probabilities: Tensor, costs: Tensor) -> Callable[[State, int], State]:
            problem = Problem(probabilities, costs, spectrum)
            return lambda state, _: step(state, problem)

        return self._unroll(build, start, probabilities, costs).field


def _gate(probabilities: Tensor, grid: Grid) -> Tensor:
    """A factor for each sample, which is near 0 while its logits are, and rises towards 1.

    From weak logits the layer would otherwise make one region of everything, and leave a new network
    no gradient to learn by.
    """
    classes = probabilities.shape[1]
    variance = (probabilities - 1 / classes).square().mean((1, *grid.axes), keepdim=True)
    # This is 0 for uniform probabilities, and 1 for one-hot ones.
    certainty = (variance * classes**2 / (classes - 1) + 1e-6).sqrt()
    return (defaults.LAYER_GATE_SLOPE * certainty).tanh()
