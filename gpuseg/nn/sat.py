"""AITV smoothing and thresholding as layers."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.methods.aitv import defaults
from gpuseg.methods.aitv.estimation import Statistics, estimate_fidelity
from gpuseg.methods.aitv.lifting import Lift, lifted
from gpuseg.methods.aitv.step import Problem, State
from gpuseg.methods.aitv.training import trainable
from gpuseg.nn.layer import Layer, beside, unit_range
from gpuseg.nn.parameters import Positive, Share
from gpuseg.ops.color import brightness
from gpuseg.ops.grid import Boundary, Grid
from gpuseg.ops.kmeans import memberships, soft_kmeans
from gpuseg.ops.spectrum import Spectrum

_MOST_REGIONS = 256


class _Schedule(NamedTuple):
    """δ, λ, μ and α for each step and sample, `(steps, B)`."""

    penalty: Tensor
    fidelity: Tensor
    smoothness: Tensor
    alpha: Tensor


class Smooth(Layer):
    """Edge-preserving smoothing of pictures, features or volumes, in their own units.

    Args:
        steps: How many ADMM steps to unroll. Each learns its own `fidelity`, `smoothness`, `alpha`
            and `penalty`. The second and the last are multiples of the first.
        fidelity: The λ to start from, for input scaled to 0–1. None takes each sample's λ from its
            noise, as `gpuseg.smooth` does, and learns a factor on that.
        boundary: `"reflect"` or `"periodic"`.
        checkpoint: Keep few steps for the backward pass, and compute the others again.

    Examples:
        >>> import gpuseg, torch
        >>> gpuseg.nn.Smooth(5)(torch.rand(2, 3, 16, 16)).shape
        torch.Size([2, 3, 16, 16])
    """

    _takes_volumes = True

    def __init__(
        self,
        steps: int = 5,
        *,
        fidelity: float | None = None,
        boundary: Boundary = "reflect",
        checkpoint: bool = False,
    ) -> None:
        super().__init__(steps, checkpoint)
        checks.choice("boundary", boundary, ("reflect", "periodic"))
        self.boundary = boundary
        self.follows_noise = fidelity is None
        if fidelity is None:
            self.fidelity = Positive([1.0] * steps)
            # The solver smooths a clean picture as if it were noisy. At 1, the layer does not.
            self.restraint = Share(defaults.LAYER_RESTRAINT)
        else:
            self.fidelity = Positive([checks.number("fidelity", fidelity)] * steps)
        self.smoothness = Positive([defaults.SMOOTHNESS_RATIO] * steps)
        self.alpha = Share([defaults.ALPHA] * steps)
        # The solver's rising penalty, compressed into the steps that there are.
        growth = min(defaults.LAYER_MAX_GROWTH, defaults.LAYER_TOTAL_GROWTH ** (1 / steps))
        self.penalty = Positive([defaults.LAYER_FIRST_PENALTY * growth**i for i in range(steps)])

    def forward(self, image: Tensor, *, weight: Tensor | None = None) -> Tensor:
        """`weight` `(B, 1 or C, H, W)` scales the smoothing at each pixel. Below 0 it counts as 0."""
        return self._run(self._in_units, "image", image, weight)

    def _in_units(self, image: Tensor, weight: Tensor | None) -> Tensor:
        data, low, span = unit_range(image)
        return torch.addcmul(low, self._smoothed(data, weight), span)

    def _smoothed(self, data: Tensor, weight: Tensor | None) -> Tensor:
        base = self._base_fidelity(data)
        schedule = self._schedule(data, base)
        if weight is not None:
            weight = beside("weight", weight, data, data.shape[1]).clamp(min=0)
        spectrum = Spectrum(Grid.of(data, self.boundary), data).prepared()
        # Each step brings its own parameters, so `base` only stands in for their shape.
        template = Problem(data, spectrum, base, base, base, growth=1.0, weight=weight)
        learned = schedule.smoothness, schedule.penalty, schedule.alpha
        step = trainable(template, *learned, preserve_states=self._is_checkpointing)

        def build(
            data: Tensor, weight: Tensor | None, *tables: Tensor
        ) -> Callable[[State, int], State]:
            def advance(state: State, index: int) -> State:
                penalty, fidelity, smoothness, alpha = (table[index] for table in tables)
                problem = Problem(data, spectrum, fidelity, smoothness, alpha, 1.0, weight=weight)
                return step(state._replace(penalty=penalty), problem)

            return advance

        return self._unroll(build, template.start(base), data, weight, *schedule).image

    def _base_fidelity(self, data: Tensor) -> Tensor:
        """The λ of each sample, which each step multiplies by its learned factor."""
        if not self.follows_noise:
            return data.new_ones(data.shape[0])
        statistics = Statistics.of(data)
        estimate = estimate_fidelity(statistics, "gaussian", None)
        # This is about 1 for a noisy picture, and less for one whose noise the estimate overstates.
        noise_ratio = estimate * statistics.sigma.clamp(min=defaults.LAYER_MIN_NOISE)
        return estimate * noise_ratio ** -self.restraint(data)

    def _schedule(self, data: Tensor, base: Tensor) -> _Schedule:
        fidelity = self.fidelity(data)[:, None] * base
        smoothness = self.smoothness(data)[:, None] * fidelity
        penalty = self.penalty(data)[:, None] * fidelity
        alpha = self.alpha(data)[:, None].expand_as(fidelity)
        if self.steps == 1:
            # α then has no effect, but DistributedDataParallel wants its gradient.
            smoothness = smoothness + 0 * alpha
        return _Schedule(penalty, fidelity, smoothness, alpha)


class SaT(Smooth):
    """Smoothing, then soft k-means: memberships `(B,k,H,W)` that sum to 1, darkest region first.

    Args:
        k: The number of regions.
        steps: As for `Smooth`, and so are `fidelity`, `boundary` and `checkpoint`.
        temperature: The start of the learned softness, as a squared distance between features in
            0–1. Lower is nearer to hard labels.
        lift: For three channels, cluster in `"lab"` as well as in RGB. Give None for features.

    Examples:
        >>> import gpuseg, torch
        >>> picture = torch.tensor([0.9] * 4 + [0.1] * 4).repeat(1, 1, 8, 1)
        >>> gpuseg.nn.SaT(2, 5)(picture).argmax(1)[0, 0].tolist()
        [1, 1, 1, 1, 0, 0, 0, 0]
    """

    def __init__(
        self,
        k: int,
        steps: int = 5,
        *,
        temperature: float = 0.02,
        lift: Lift = "lab",
        fidelity: float | None = None,
        boundary: Boundary = "reflect",
        checkpoint: bool = False,
    ) -> None:
        super().__init__(steps, fidelity=fidelity, boundary=boundary, checkpoint=checkpoint)
        checks.choice("lift", lift, ("lab", None))
        self.k = checks.integer("k", k, most=_MOST_REGIONS)
        self.lift = lift
        self.temperature = Positive(checks.number("temperature", temperature))

    def extra_repr(self) -> str:
        return f"k={self.k}, {super().extra_repr()}"

    def forward(self, image: Tensor, *, weight: Tensor | None = None) -> Tensor:
        """`weight` is that of `Smooth`."""
        return self._run(self._memberships, "image", image, weight)

    def _memberships(self, image: Tensor, weight: Tensor | None) -> Tensor:
        channels = image.shape[1]
        temperature = self.temperature(image)
        data, _, _ = unit_range(image)
        points = lifted(self._smoothed(data, weight), channels, self.lift).flatten(2)
        centers = _darkest_first(soft_kmeans(points, self.k, temperature), channels)
        return memberships(points, centers, temperature).unflatten(2, image.shape[2:])


def _darkest_first(centers: Tensor, colors: int) -> Tensor:
    """Sort `centers` `(B, k, F)`, whose first `colors` features are the picture's own."""
    order = brightness(centers[..., :colors], 2).argsort(dim=1, stable=True)
    return centers.gather(1, order[..., None].expand_as(centers))
