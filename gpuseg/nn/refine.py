"""`refine` as a layer."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.nn.layer import Layer, Positive, unit_range
from gpuseg.ops.mean_field import spiral
from gpuseg.pipelines.refine import step
from gpuseg.pipelines.refine.defaults import VOTERS, VOTING


class _State(NamedTuple):
    scores: Tensor


class Refine(Layer):
    """Coarse logits to log-probabilities at the picture's size, with borders on its edges.

    It starts as `gpuseg.refine`, and learns the `spread` of each colour channel, the `knee`, the
    `abstention` and the `quorum`, and each step's `strength` and `nearness`.

    Args:
        steps: The rounds of votes.
        reach: How far a pixel polls others, as a share of the picture's side. Very coarse logits get more.
        checkpoint: Keep few steps for the backward pass, and compute the others again.

    Examples:
        >>> import gpuseg, torch
        >>> gpuseg.nn.Refine(3)(torch.randn(2, 5, 4, 6), torch.rand(2, 3, 32, 48)).shape
        torch.Size([2, 5, 32, 48])
    """

    _takes_volumes = True

    def __init__(
        self, steps: int = 3, *, reach: float = VOTING.reach, checkpoint: bool = False
    ) -> None:
        super().__init__(steps, checkpoint)
        self.reach = checks.number("reach", reach, most=1)
        self.spread = Positive(torch.full((3,), VOTING.spread))
        self.strength = Positive(torch.full((steps,), VOTING.strength))
        self.nearness = Positive(torch.full((steps,), VOTING.nearness))
        self.knee, self.abstention = Positive(VOTING.knee), Positive(VOTING.abstention)
        self.quorum, self.confidence = Positive(VOTING.quorum), Positive(1.0)

    def forward(self, logits: Tensor, image: Tensor) -> Tensor:
        """One channel of `logits` is read as the log-odds of a class, and gives its log-probability."""
        return self._run(self._refined, "logits", logits, image)

    def _refined(self, logits: Tensor, image: Tensor) -> Tensor:
        if not isinstance(image, Tensor) or image.ndim != logits.ndim or len(image) != len(logits):
            got = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
            raise InputError(
                f"image must have the batch and axes of logits, {tuple(logits.shape)}; got {got}"
            )
        if logits.shape[1] == 1:
            return self._refined(torch.cat([torch.zeros_like(logits), logits], 1), image)[:, 1:]
        shape, picture = tuple(image.shape[2:]), unit_range(image.to(logits.dtype))[0]
        unary = step.unary_of(
            step.enlarged(logits.clamp(step.FLOOR, -step.FLOOR), shape), self.knee(logits)
        )
        features = step.colors_of(picture) / self.spread(logits).view(3, *[1] * len(shape))
        radii = step.radii_for(shape, step.usual_reach(tuple(logits.shape[2:]), self.reach))
        offsets, present = spiral(VOTERS, radii), logits.new_ones(())

        first = step.Problem(unary, features, present, offsets, 0, 0, 0)
        rarity = step.balanced(first, step.quorum_for(logits, self.quorum(logits))).rarity

        def build(
            unary: Tensor, features: Tensor, rarity: Tensor, *numbers: Tensor
        ) -> Callable[[_State, int], _State]:
            def advance(state: _State, index: int) -> _State:
                own = numbers[0][index], numbers[1][index], numbers[2]
                problem = step.Problem(unary, features, present, offsets, *own, rarity)
                return _State(step.step(state.scores, problem))

            return advance

        numbers = (part(logits) for part in (self.strength, self.nearness, self.abstention))
        scores = self._unroll(build, _State(unary), unary, features, rarity, *numbers).scores
        beliefs = step.settled(scores.softmax(1), first, radii, VOTING.blur)
        logs = beliefs.clamp(min=1e-30).log().where(beliefs > 0, step.FLOOR)
        return (self.confidence(logits) * logs).log_softmax(1)
