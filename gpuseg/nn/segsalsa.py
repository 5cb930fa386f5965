"""SegSALSA as a layer."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.tensors import per_sample_view
from gpuseg.methods.segsalsa import hidden_field
from gpuseg.methods.segsalsa.step import Problem, State
from gpuseg.methods.segsalsa.training import trainable
from gpuseg.nn.layer import Layer, Positive, beside, unit_range
from gpuseg.ops.grid import Boundary, Grid
from gpuseg.ops.spectrum import Spectrum

# The log-odds that the field gives to a class that it has settled on, at the start.
_CONFIDENCE = 3.0
# The factors on the compressed logits, on their way into the solver and beside its field.
_INTO_SOLVER, _BESIDE_FIELD = 1.5, 0.5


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
        weight: float = hidden_field.WEIGHT,
        boundary: Boundary = "reflect",
        checkpoint: bool = False,
    ) -> None:
        super().__init__(steps, checkpoint)
        checks.choice("boundary", boundary, ("reflect", "periodic"))
        self.boundary = boundary
        self.weight = Positive(checks.number("weight", weight))
        self.penalty = Positive(1.0)
        self.sensitivity = Positive(hidden_field.SENSITIVITY)
        self.confidence = Positive(_CONFIDENCE)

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
            return self._refined(torch.cat([torch.zeros_like(logits), logits], 1), guide, weight)[
                :, 1:
            ]
        logs, grid = logits.log_softmax(1).clamp(min=-1e4), Grid.of(logits, self.boundary)
        weights = per_sample_view(self.weight(logs).expand(logs.shape[0]), logs)
        if guide is None:
            # DistributedDataParallel wants a gradient for every parameter.
            weights = weights + 0 * self.sensitivity(logs)
        else:
            picture = unit_range(beside("guide", guide, logs))[0]
            edges = hidden_field.edge_weights(picture, grid, self.sensitivity(logs))
            weights = weights * edges * (hidden_field.GUIDED_WEIGHT / hidden_field.WEIGHT)
        if weight is not None:
            weights = weights * beside("weight", weight, logs, 1).clamp(min=0)

        # Compressed, or an overconfident network could not be corrected. The slope never reaches 0.
        compressed = -(-logs).log1p()
        probabilities = (_INTO_SOLVER * compressed).softmax(1)
        # The layer fades in as the network grows sure. From weak logits it would otherwise make one
        # region of everything, and leave a new network no gradient to learn by.
        classes = logs.shape[1]
        spread = (probabilities - 1 / classes).square().mean((1, *grid.axes), keepdim=True)
        gate = (2 * (spread * classes**2 / (classes - 1) + 1e-6).sqrt()).tanh()

        weights, spectrum = weights * gate, Spectrum(grid, logs).prepared()
        first = Problem(probabilities, weights, spectrum)
        start = hidden_field.first_state(first, self.penalty(logs))
        step = trainable(first, start, keeps=self._saves)

        def build(probabilities: Tensor, weights: Tensor) -> Callable[[State, int], State]:
            problem = Problem(probabilities, weights, spectrum)
            return lambda state, _: step(state, problem)

        # The field is mostly 0 or 1, so its own logarithm would give no gradient. The network's
        # own logits are kept beside it.
        field = self._unroll(build, start, probabilities, weights).field
        return (self.confidence(logs) * gate * field + _BESIDE_FIELD * compressed).log_softmax(1)
