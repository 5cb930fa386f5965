"""`smooth`: the first stage."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.loop import iterate, warn_if_short
from gpuseg.core.results import Result
from gpuseg.image.inputs import Scaled, as_scaled
from gpuseg.image.raster import ImageLike
from gpuseg.image.splitting import PerSample
from gpuseg.methods.aitv import defaults
from gpuseg.methods.aitv.blur_kernel import as_kernel
from gpuseg.methods.aitv.fused import stepper
from gpuseg.methods.aitv.step import Noise, Problem, Shrinkage, State, round_gaps
from gpuseg.ops import nodata
from gpuseg.ops.convolution import Convolution
from gpuseg.ops.grid import Boundary, Grid
from gpuseg.ops.spectrum import Spectrum
from gpuseg.ops.tiles import tiling
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision

Regularizer = Literal["aitv", "tv", "tvp"]

# How far tiles overlap, in pictures and in volumes.
_MARGINS = {2: 32, 3: 12}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SmoothResult(Result):
    """What `smooth` returns.

    Attributes:
        image: The smoothed picture, channels first. Gaps are filled in from round them.
        fidelity: The λ that was used, one value a sample. Start from it to set your own.
    """

    image: Tensor
    fidelity: Tensor

    def _panels(self) -> list[Tensor]:
        return [viz.to_rgb(self._first(self.image))]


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
        """Stopping as soon as labels allow. A hard or a hand-set problem keeps the paper's schedule."""
        given = self.blur, self.penalty, self.growth, self.fidelity
        is_usual = self.noise == "gaussian" and all(x is None for x in given)
        quick = defaults.QUICK_GREY if channels == 1 else defaults.QUICK_COLOR
        chosen: dict[str, Any] = quick if is_usual else defaults.SETTLED
        return replace(self, **chosen)

    def picture(self, image: ImageLike) -> Scaled:
        checks.choice("noise", self.noise, get_args(Noise))
        return as_scaled("image", image, volumes=True, keep_zero=self.noise == "poisson")

    @property
    def shrinkage(self) -> Shrinkage:
        checks.choice("regularizer", self.regularizer, get_args(Regularizer))
        if self.regularizer != "tvp":
            return self.regularizer
        p = checks.number("p", self.p)
        if p != 0.5 and abs(p - 2 / 3) > 0.005:
            raise InputError(f"p must be 1/2 or 2/3, which have closed forms; got {self.p!r}")
        return "half" if p == 0.5 else "two_thirds"

    def problem(
        self,
        picture: Scaled,
        data: Tensor,
        seen: defaults.Statistics,
        kernel: Tensor | None,
    ) -> tuple[Problem, State]:
        """The problem for `data`, a part of `picture`, and its start. Defaults follow what was `seen`."""
        grid = Grid.of(data, self.boundary, picture.spacing(self.spacing))
        spectrum, noise = Spectrum(grid, data), self.noise
        if self.fidelity is None:
            fidelity = defaults.fidelity(seen, noise, kernel)
        else:
            fidelity = checks.per_sample("fidelity", self.fidelity, data)
        if self.smoothness is None:
            smoothness = defaults.smoothness(fidelity, seen, noise, kernel)
        else:
            smoothness = checks.per_sample("smoothness", self.smoothness, data, least=0)
        penalty = defaults.penalty(data) if self.penalty is None else self.penalty
        growth = defaults.growth(noise) if self.growth is None else self.growth
        problem = Problem(
            data,
            spectrum,
            fidelity,
            smoothness,
            checks.per_sample("alpha", self.alpha, data, least=0, most=1),
            checks.number("growth", growth, least=1),
            self.shrinkage,
            noise,
            None if kernel is None else Convolution(kernel, spectrum, data),
        )
        return problem, problem.start(checks.per_sample("penalty", penalty, data))


@retry_on_oom("pass tile=1024", PerSample(numbers=("fidelity", "smoothness", "alpha", "penalty")))
@full_precision
def smooth(
    image: ImageLike,
    *,
    fidelity: float | Tensor | None = None,
    smoothness: float | Tensor | None = None,
    alpha: float | Tensor = 0.5,
    regularizer: Regularizer = "aitv",
    p: float = 0.5,
    noise: Noise = "gaussian",
    blur: ImageLike | None = None,
    boundary: Boundary = "reflect",
    spacing: Sequence[float] | None = None,
    penalty: float | Tensor | None = None,
    growth: float | None = None,
    tile: int | None = None,
    tol: float = 1e-4,
    max_iter: int = 300,
) -> SmoothResult:
    """Remove noise, fine texture and a known blur, and keep the edges.

    Each channel minimises λ/2 ‖f − Au‖² + μ/2 ‖∇u‖² + ‖∇u‖₁ − α‖∇u‖₂,₁ (Bui, Lou, Park and Xin,
    2024). Parameters refer to the picture scaled so that its values span 0–1. Those that take a
    tensor take one value a sample, and receive gradients.

    Args:
        image: A picture, a batch, or a batch of volumes `(B,C,D,H,W)`.
        fidelity: λ. Lower is smoother and loses small objects. None follows the picture's noise.
        smoothness: μ. Higher rounds off steps, and blurs edges.
        alpha: α, from 0 to 1. Higher keeps more contrast at edges, and more noise.
        regularizer: `"aitv"`, isotropic `"tv"`, or `"tvp"` for ‖∇u‖ to the power `p`.
        p: 1/2 or 2/3, for `"tvp"`.
        noise: `"gaussian"` for the squared data term, `"impulse"` for λ‖f − Au‖₁, or `"poisson"`
            for λ Σ (Au − f log Au).
        blur: The kernel that blurred the picture, such as `gpuseg.blur.box(15)`.
        boundary: `"reflect"`, or `"periodic"` as in the paper.
        spacing: The size of a pixel or voxel along each axis, in any unit. None is a `Raster`'s.
        penalty: The first ADMM penalty δ₀. None is the paper's: 1 for one channel, else 2.
        growth: σ, by which the penalty grows each step. Nearer 1 is slower and ends nearer the
            minimum. None is 1.25, or 1.1 for other noise than Gaussian.
        tile: Work in overlapping tiles of about this side, to save memory. None does so for a sample
            of more than 33 million values, and 0 never.
        tol: Stop when the relative change and the constraints' residual are both below this.
        max_iter: The most steps to take.

    Examples:
        >>> import gpuseg, torch
        >>> clean = torch.zeros(64, 64)
        >>> clean[16:48, 16:48] = 1
        >>> noisy = clean + 0.3 * torch.randn(64, 64, generator=torch.Generator().manual_seed(0))
        >>> bool((gpuseg.smooth(noisy).image - clean).abs().mean() < 0.08)
        True
    """
    settings = Settings.of(locals())
    picture = settings.picture(image)
    solved, samples = solve(picture, settings, "smooth")[0], picture.layout.samples
    return SmoothResult(
        image=picture.layout.picture(solved.image),
        fidelity=samples(solved.fidelity),
        converged=samples(solved.converged),
        iterations=samples(solved.iterations),
    )


def solve(
    picture: Scaled, settings: Settings, name: str, extra: Tensor | None = None
) -> tuple[SmoothResult, Tensor]:
    """Smooth a batch, into its own units. Also smooths `extra` channels, which are in 0–1."""
    checks.stopping(settings.tol, settings.max_iter)
    raw, like = picture.raw, picture.low[:, :1].expand(-1, -1, *picture.raw.shape[2:])
    extra = like[:, :0] if extra is None else extra
    channels = [raw.shape[1], extra.shape[1]]
    kernel = None if settings.blur is None else as_kernel("blur", settings.blur, like)
    margin = _MARGINS[raw.ndim - 2] + (0 if kernel is None else max(kernel.shape))
    wraps = settings.boundary == "periodic"
    tiles = tiling(raw.shape[2:], raw.shape[1], settings.tile, margin, wraps=wraps)
    if len(tiles) == 1:
        seen = defaults.Statistics.of(picture.data, defaults.typical(picture, picture.data))
    else:
        cores = ((picture.part(tile.core), tile.core) for tile in tiles)
        seen = defaults.Statistics.pooled((x, defaults.typical(picture, x, at)) for x, at in cores)

    def smoothed(data: Tensor, index: Any) -> tuple[Tensor, ...]:
        data = torch.cat([data, extra[index]], 1) if extra.shape[1] else data
        problem, start = settings.problem(picture, data, seen, kernel)
        advance = stepper(problem, start, kernel)
        advance, start = round_gaps(advance, start, problem, nodata.part(picture.valid, index))
        state, *stopped = iterate(advance, start, tol=settings.tol, max_iter=settings.max_iter)
        image, more = state.image.split(channels, 1)
        return picture.in_units(image), more, problem.fidelity, *stopped

    if len(tiles) == 1:
        image, others, fidelity, converged, iterations = smoothed(picture.data, ...)
    else:
        image, others, stops = like.new_empty(raw.shape), like.new_empty(extra.shape), []
        for tile in tiles:
            part, more, fidelity, *stopped = smoothed(picture.part(tile.wide), tile.wide)
            image[tile.core], others[tile.core] = part[tile.kept], more[tile.kept]
            stops.append(stopped)
        flags, counts = map(torch.stack, zip(*stops, strict=True))
        converged, iterations = flags.all(0), counts.amax(0)
    warn_if_short(name, converged, settings.tol, settings.max_iter)
    result = SmoothResult(
        image=image, fidelity=fidelity, converged=converged, iterations=iterations
    )
    return result, others
