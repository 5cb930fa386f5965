"""`refine` as a layer."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks
from gpuseg.nn.layer import Layer, check_image, fix_size, unit_range
from gpuseg.nn.parameters import Positive
from gpuseg.ops.filters import gaussian_taps
from gpuseg.ops.mean_field import spiral
from gpuseg.pipelines.refine import defaults, step


class _State(NamedTuple):
    logits: Tensor


class Refine(Layer):
    """Coarse logits to log-probabilities at the picture's size, with borders on its edges.

    It starts as `gpuseg.refine`, and learns the `spread` of each colour channel, the `knee` of
    the unary, the messages' damping (`abstention`), the class weights' pseudocount (`quorum`), each
    step's `strength` and smoothness (`nearness`), and a last factor on the logits (`confidence`).

    Args:
        steps: How many mean-field updates to take.
        reach: How far a pixel's neighbours lie, as a share of the picture's side. Very coarse
            logits get more.
        checkpoint: Keep few steps for the backward pass, and compute the others again.

    Examples:
        >>> import gpuseg, torch
        >>> gpuseg.nn.Refine(3)(torch.randn(2, 5, 4, 6), torch.rand(2, 3, 32, 48)).shape
        torch.Size([2, 5, 32, 48])
    """

    _takes_volumes = True
    # In format 1 a pixel is not its own neighbour, and all are blurred alike, by a share of the reach.
    _format = 2

    def __init__(
        self,
        steps: int = defaults.STEPS,
        *,
        reach: float = defaults.CRF.reach,
        checkpoint: bool = False,
    ) -> None:
        super().__init__(steps, checkpoint)
        numbers = defaults.CRF
        self.reach = checks.number("reach", reach, most=1)
        # These names are the keys of saved weights.
        self.spread = Positive([numbers.spread] * 3)
        self.strength = Positive([numbers.strength] * steps)
        self.nearness = Positive([numbers.smoothness] * steps)
        self.knee = Positive(numbers.knee)
        self.abstention = Positive(numbers.damping)
        self.quorum = Positive(numbers.pseudocount)
        self.confidence = Positive(1.0)

    def forward(self, logits: Tensor, image: Tensor) -> Tensor:
        """One channel of `logits` is read as the log-odds of a class, and gives its log-probability."""
        return self._run(self._refined, "logits", logits, image)

    def _by_format(self, first: Tensor, current: Tensor) -> Tensor:
        """Chosen on the device, so that it follows the weights however they were loaded."""
        return torch.where(self.format_version.to(current.device) == 1, first, current)

    def _refined(self, logits: Tensor, image: Tensor) -> Tensor:
        check_image(image, logits)
        fix_size(logits, image)
        if logits.shape[1] == 1:
            return self._refined(step.two_class_logits(logits), image)[:, 1:]
        reach = step.usual_reach(tuple(logits.shape[2:]), self.reach)
        radii = step.radii_for(tuple(image.shape[2:]), reach)
        problem = self._problem(logits, image, radii)
        pseudocount = step.pseudocount_for(logits, self.quorum(logits))
        updated = self._mean_field(problem, step.class_weights_of(problem, pseudocount))
        beliefs = self._blurred(updated.softmax(1), problem, tuple(logits.shape[2:]), radii)
        log_beliefs = beliefs.clamp(min=1e-30).log().where(beliefs > 0, step.FLOOR)
        return (self.confidence(logits) * log_beliefs).log_softmax(1)

    def _problem(self, logits: Tensor, image: Tensor, radii: tuple[float, ...]) -> step.Problem:
        shape = tuple(image.shape[2:])
        picture = unit_range(image.to(logits.dtype))[0]
        full_size = step.upsampled(logits.clamp(step.FLOOR, -step.FLOOR), shape)
        return step.Problem(
            unary=step.unary_of(full_size, self.knee(logits)),
            features=step.colors_of(picture) / self.spread(logits).view(3, *[1] * len(shape)),
            valid=logits.new_ones(()),
            offsets=spiral(defaults.NEIGHBOURS, radii),
            own_weight=self._by_format(
                logits.new_zeros(()), logits.new_full((), defaults.CRF.own_weight)
            ),
        )

    def _blurred(
        self,
        beliefs: Tensor,
        problem: step.Problem,
        coarse: tuple[int, ...],
        radii: tuple[float, ...],
    ) -> Tensor:
        sigmas = step.blur_sigmas(coarse, tuple(beliefs.shape[2:]), radii)
        taps = []
        for sigma, radius in zip(sigmas, radii, strict=True):
            widest = gaussian_taps(defaults.MOST_BLUR * radius, beliefs)
            narrow = gaussian_taps(sigma, beliefs)
            margin = (len(widest) - len(narrow)) // 2
            taps.append(self._by_format(widest, functional.pad(narrow, (margin, margin))))
        certainty = self._by_format(beliefs.new_zeros(()), step.certainty(beliefs, problem))
        return step.blurred(beliefs, problem, taps).lerp(beliefs, certainty)

    def _mean_field(self, problem: step.Problem, class_weights: Tensor) -> Tensor:
        """The beliefs' logits after all steps."""
        valid, offsets, own_weight = problem.valid, problem.offsets, problem.own_weight

        # Every tensor that has a gradient is an argument, as checkpointing needs.
        def build(
            unary: Tensor,
            features: Tensor,
            class_weights: Tensor,
            strengths: Tensor,
            smoothnesses: Tensor,
            damping: Tensor,
        ) -> Callable[[_State, int], _State]:
            rebuilt = step.Problem(unary, features, valid, offsets, own_weight)

            def advance(state: _State, index: int) -> _State:
                weights = step.Weights(strengths[index], smoothnesses[index], damping)
                return _State(step.step(state.logits, rebuilt, class_weights, weights))

            return advance

        unary = problem.unary
        last = self._unroll(
            build,
            _State(unary),
            unary,
            problem.features,
            class_weights,
            self.strength(unary),
            self.nearness(unary),
            self.abstention(unary),
        )
        return last.logits
