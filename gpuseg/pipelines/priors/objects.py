"""What a backbone's tokens say of an object: a coarse field from −1 for ground to 1."""

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.backbones.backbone import Tokens
from gpuseg.core.lazy import lazy
from gpuseg.ops import joint_bilateral, resize
from gpuseg.ops.matrices import identity
from gpuseg.ops.threshold import otsu
from gpuseg.pipelines.priors import defaults

_BOX_SPREAD, _FEW_MARKS = 0.25, 0.08
_RIM_NEIGHBORS, _SURE = 4, 0.9
_REGRESSIONS, _POWER_STEPS, _BOUND = 3, 8, 1.5


class Objects:
    """The tokens of a batch, each linked to all that are like it. Signals are `(B, N, 1)`."""

    def __init__(self, tokens: Tokens) -> None:
        self._numbers, self._grid = defaults.OBJECTS, tokens.share.shape[2:]
        self._share = tokens.share.flatten(2).mT
        earlier, last = (layer.flatten(2).mT for layer in tokens.layers[-2:])
        earlier = functional.normalize(earlier - self._mean(earlier), dim=2)
        self._points = functional.normalize(
            torch.cat([last, self._numbers.earlier * earlier], 2), dim=2
        )

    def _mean(self, signal: Tensor) -> Tensor:
        return (signal * self._share).sum(1, keepdim=True) / self._share.sum(1, keepdim=True)

    @lazy
    def _places(self) -> tuple[Tensor, Tensor]:
        index = torch.arange(self._grid.numel(), device=self._share.device)
        return index // self._grid[1], index % self._grid[1]

    @lazy
    def _rim(self) -> Tensor:
        """Without the bottom, since people and things often reach it."""
        y, x = self._places
        return ((y == 0) | (x == 0) | (x == self._grid[1] - 1))[:, None]

    @lazy
    def _likeness(self) -> Tensor:
        exponents = (self._points @ self._points.mT).sub_(1).div_(self._numbers.temperature)
        return exponents.clamp_(min=-20).exp_().mul_(self._share.mT + 1e-3).mul_(self._share + 1e-3)

    def _pooled(self, image: Tensor) -> Tensor:
        return resize.area_mean(image, (self._grid[0], self._grid[1])).flatten(2).mT

    def _as_field(
        self, values: Tensor, level: float = 1.0, clearance: Tensor | float = 99.0
    ) -> Tensor:
        """From Otsu's level, and with the mean of each side at ±1."""
        low, high = (end(1, keepdim=True) for end in (values.amin, values.amax))
        unit = (values - low) / (high - low).clamp(min=1e-6)
        cut = level * otsu(unit[..., 0])[:, None, None]
        # Where the ground is all alike, whatever stands clear of it is object.
        below = unit <= cut
        ground = (unit * below).sum(1, True) / below.sum(1, True).clamp(min=1)
        spread = ((unit - ground).abs() * below).sum(1, True) / below.sum(1, True).clamp(min=1)
        unit = unit - cut.minimum(ground + clearance * spread).maximum(cut / 2)
        sizes = [
            (unit.abs() * side).sum(1, True) / side.sum(1, True).clamp(min=1)
            for side in (unit > 0, unit <= 0)
        ]
        return (unit / sizes[0].where(unit > 0, sizes[1]).clamp(min=1e-3)).clamp(-_BOUND, _BOUND)

    def marked(self, seeds: Tensor) -> Tensor:
        """The harmonic field of `seeds` `(B, 1, H, W)`, which are ±1 where marked."""
        inside, outside = (self._pooled(side.to(seeds)) > 0 for side in (seeds > 0, seeds < 0))
        values = inside.to(seeds) - outside.to(seeds)
        y, x = self._places
        adjacent = ((y[:, None] - y).abs() <= 1) & ((x[:, None] - x).abs() <= 1)
        links = self._likeness * (self._numbers.distant + adjacent)
        degree = links.sum(2, keepdim=True)
        rim = self._numbers.rim * (self._rim & (values == 0))
        leak, values = degree * (10 * values.abs() + rim + 1e-5), values - (rim > 0).to(values)
        matrix = torch.diag_embed((degree + leak)[..., 0]).sub_(links)
        field = torch.cholesky_solve(leak * values, torch.linalg.cholesky_ex(matrix).L)
        # Few strokes leave the object's other parts faint, and many do not.
        marked = (inside | outside).to(seeds).mean(1, keepdim=True)
        return self._as_field(field, 1, self._numbers.clearance * (1 + (marked / _FEW_MARKS) ** 2))

    def boxed(self, seeds: Tensor) -> Tensor:
        """What is in a box, and unlike all outside it."""
        outside = self._pooled((seeds < 0).to(seeds)) > 0.5
        # A flat box would teach the tokens' own sense of place.
        y, x = ((place[:, None] + 0.5).to(seeds) for place in self._places)
        inside, squares = ~outside, seeds.new_zeros(())
        for place in (y, x):
            low = place.where(inside, torch.inf).amin(1, keepdim=True).nan_to_num(0, 0)
            high = (place * inside).amax(1, keepdim=True)
            squares = squares + ((place - (low + high) / 2) / (high - low + 1)) ** 2
        return self._regressed(torch.exp(-squares / (2 * _BOX_SPREAD**2)) * inside, outside)

    def salient(self) -> Tensor:
        """What is like the picture's middle, and unlike its rim."""
        (y, x), (height, width) = self._places, self._grid
        squares = ((y + 0.5) / height - 0.5) ** 2 + ((x + 0.5) / width - 0.5) ** 2
        blob = torch.exp(-squares / (2 * defaults.SALIENCY.spread**2)).to(self._share)
        likeness = (self._points @ self._points.mT).masked_fill_(~self._rim.T, -1)
        unlike = 1 - likeness.topk(_RIM_NEIGHBORS).values.mean(2, keepdim=True)
        guess = blob[:, None] * unlike.clamp(min=0) ** defaults.SALIENCY.novelty
        field = self._regressed(guess / guess.amax(1, keepdim=True).clamp(min=1e-30), self._rim)
        # The sure tokens then serve as marks, which completes the object.
        return self.marked((field.sign() * (field.abs() > _SURE)).mT.unflatten(2, self._grid))

    def _regressed(self, target: Tensor, ground: Tensor) -> Tensor:
        numbers, points = defaults.SALIENCY, self._points - self._mean(self._points)
        weights = self._share * (1 + (numbers.rim - 1) * ground)
        scatter = (points * weights).mT @ points
        top = scatter.diagonal(dim1=1, dim2=2)[..., None]
        for _ in range(_POWER_STEPS):
            top = scatter @ functional.normalize(top, dim=1)
        ridge = numbers.ridge * top.norm(dim=1, keepdim=True) + 1e-6
        root = torch.linalg.cholesky_ex(scatter + ridge * identity(scatter.shape[1], scatter)).L
        for _ in range(_REGRESSIONS + 1):
            right = (points * weights).mT @ (target - self._mean(target))
            field = self._as_field(points @ torch.cholesky_solve(right, root), numbers.level)
            target = ((field > 0) & ~ground).to(field)
        return field

    def learned(self, field: Tensor, cut: Tensor) -> Tensor:
        """`field`, moved towards the side that each token's like ones have in the `cut` `(B, 1, h, w)`."""
        votes = self._likeness @ self._pooled(cut.sign()) / self._likeness.sum(2, keepdim=True)
        return field.lerp(votes, self._numbers.learning)

    def at(self, field: Tensor, colors: Tensor) -> Tensor:
        """At the size of `colors`, along their edges."""
        small = resize.area_mean(colors, (self._grid[0], self._grid[1]))
        field = joint_bilateral.upsample(field.mT.unflatten(2, self._grid), small, colors)
        return field * field.square() / (field.square() + self._numbers.doubt**2)
