"""From the options of `smooth` and `sat` to a problem and its initial state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, TypeAlias, get_args

from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.image.inputs import Scaled, as_scaled
from gpuseg.image.raster import ImageLike
from gpuseg.image.splitting import PerSample
from gpuseg.methods.aitv import defaults
from gpuseg.methods.aitv.estimation import Statistics, estimate_fidelity, estimate_smoothness
from gpuseg.methods.aitv.step import Noise, Problem, Shrinkage, State
from gpuseg.ops.convolution import Convolution
from gpuseg.ops.grid import Boundary, Grid
from gpuseg.ops.spectrum import Spectrum

Regularizer: TypeAlias = Literal["aitv", "tv", "tvp"]

# The options that may have one value a sample, and so are divided when a batch is.
PER_SAMPLE = PerSample(numbers=("fidelity", "smoothness", "alpha", "penalty"))
# Lets 0.67 stand for 2/3.
_P_ROUNDING = 0.005


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options that `smooth` and `sat` share."""

    fidelity: float | Tensor | None
    smoothness: float | Tensor | None
    alpha: float | Tensor
    regularizer: Regularizer
    p: float
    noise: Noise
    blur: ImageLike | None
    boundary: Boundary
    spacing: Sequence[float] | None
    penalty: float | Tensor | None
    growth: float | None
    tile: int | None
    tol: float
    max_iter: int

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Settings":
        """From a call's own arguments."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls)})

    def for_labels(self, channels: int) -> "Settings":
        """Stop as soon as labels allow. A hard or hand-set problem stays on the paper's schedule."""
        given = self.blur, self.penalty, self.growth, self.fidelity
        if self.noise != "gaussian" or any(option is not None for option in given):
            return replace(self, tol=defaults.LABEL_TOL)
        quick = defaults.QUICK_GREY if channels == 1 else defaults.QUICK_COLOR
        return replace(self, tol=quick.tol, growth=quick.growth, penalty=quick.penalty)

    def picture(self, image: ImageLike) -> Scaled:
        """`image` as a batch with its scale. Poisson noise needs zero to stay at zero."""
        checks.choice("noise", self.noise, get_args(Noise))
        return as_scaled("image", image, volumes=True, keep_zero=self.noise == "poisson")

    def problem(
        self, picture: Scaled, data: Tensor, statistics: Statistics, kernel: Tensor | None
    ) -> tuple[Problem, State]:
        """The problem for `data`, a part of `picture`, and its initial state."""
        grid = Grid.of(data, self.boundary, picture.spacing(self.spacing))
        spectrum = Spectrum(grid, data)
        if self.fidelity is None:
            fidelity = estimate_fidelity(statistics, self.noise, kernel)
        else:
            fidelity = checks.per_sample("fidelity", self.fidelity, data)
        if self.smoothness is None:
            smoothness = estimate_smoothness(fidelity, statistics, self.noise, kernel)
        else:
            smoothness = checks.per_sample("smoothness", self.smoothness, data, least=0)
        problem = Problem(
            data=data,
            spectrum=spectrum,
            fidelity=fidelity,
            smoothness=smoothness,
            alpha=checks.per_sample("alpha", self.alpha, data, least=0, most=1),
            growth=checks.number("growth", self._growth(), least=1),
            shrinkage=self._shrinkage(),
            noise=self.noise,
            blur=None if kernel is None else Convolution(kernel, spectrum, data),
        )
        penalty = checks.per_sample("penalty", self._penalty(data.shape[1]), data)
        return problem, problem.start(penalty)

    def _penalty(self, channels: int) -> float | Tensor:
        if self.penalty is not None:
            return self.penalty
        return defaults.GREY_PENALTY if channels == 1 else defaults.COLOR_PENALTY

    def _growth(self) -> float:
        if self.growth is not None:
            return self.growth
        if self.noise == "gaussian":
            return defaults.GAUSSIAN_GROWTH
        return defaults.NON_GAUSSIAN_GROWTH

    def _shrinkage(self) -> Shrinkage:
        checks.choice("regularizer", self.regularizer, get_args(Regularizer))
        if self.regularizer != "tvp":
            return self.regularizer
        p = checks.number("p", self.p)
        if p == 1 / 2:
            return "half"
        if abs(p - 2 / 3) <= _P_ROUNDING:
            return "two_thirds"
        raise InputError(f"p must be 1/2 or 2/3, which have closed forms; got {self.p!r}")
