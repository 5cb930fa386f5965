"""`smooth`: the first stage."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from torch import Tensor

from gpuseg import viz
from gpuseg.core import backend, checks
from gpuseg.core.errors import InputError
from gpuseg.core.inputs import ImageLike, Picture, as_picture
from gpuseg.core.loop import freezing, iterate
from gpuseg.core.results import Result
from gpuseg.methods.sat import defaults
from gpuseg.methods.sat.fused import FusedStep
from gpuseg.methods.sat.step import Noise, Problem, Shrinkage, step
from gpuseg.ops.convolution import Convolution, as_kernel
from gpuseg.ops.grid import Boundary, Grid
from gpuseg.ops.spectrum import Spectrum

Regularizer = Literal["aitv", "tv", "tvp"]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SmoothResult(Result):
    """What `smooth` returns.

    Attributes:
        image: The smoothed picture, channels first.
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
    tol: float
    max_iter: int

    def picture(self, image: ImageLike) -> Picture:
        checks.choice("noise", self.noise, get_args(Noise))
        return as_picture("image", image, volumes=True, keep_zero=self.noise == "poisson")

    @property
    def shrinkage(self) -> Shrinkage:
        checks.choice("regularizer", self.regularizer, get_args(Regularizer))
        if self.regularizer != "tvp":
            return self.regularizer
        p = checks.number("p", self.p)
        if p != 0.5 and abs(p - 2 / 3) > 0.005:
            raise InputError(f"p must be 1/2 or 2/3, which have closed forms; got {self.p!r}")
        return "half" if p == 0.5 else "two_thirds"


@backend.full_precision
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
        spacing: The size of a pixel or voxel along each axis, in any unit.
        penalty: The first ADMM penalty δ₀. None is the paper's: 1 for one channel, else 2.
        growth: σ, by which the penalty grows each step. Nearer 1 is slower and ends nearer the
            minimum. None is 1.25, or 1.1 for other noise than Gaussian.
        tol: Stop when the relative change and the constraints' residual are both below this.
        max_iter: The most steps to take.

    Example:
        >>> import gpuseg, torch
        >>> clean = torch.zeros(64, 64)
        >>> clean[16:48, 16:48] = 1
        >>> noisy = clean + 0.3 * torch.randn(64, 64, generator=torch.Generator().manual_seed(0))
        >>> bool((gpuseg.smooth(noisy).image - clean).abs().mean() < 0.08)
        True
    """
    settings = Settings(
        fidelity=fidelity, smoothness=smoothness, alpha=alpha, regularizer=regularizer, p=p,
        noise=noise, blur=blur, boundary=boundary, spacing=spacing, penalty=penalty, growth=growth,
        tol=tol, max_iter=max_iter,
    )  # fmt: skip
    picture = settings.picture(image)
    solved, samples = solve(picture.data, settings, "smooth"), picture.layout.samples
    return SmoothResult(
        image=picture.layout.picture(picture.in_units(solved.image)),
        fidelity=samples(solved.fidelity),
        converged=samples(solved.converged),
        iterations=samples(solved.iterations),
    )


def solve(data: Tensor, settings: Settings, name: str, colors: int | None = None) -> SmoothResult:
    """Smooth a batch in 0–1. Defaults follow its first `colors` channels."""
    checks.stopping(settings.tol, settings.max_iter)
    spectrum = Spectrum(Grid.of(data, settings.boundary, settings.spacing), data)
    kernel = None if settings.blur is None else as_kernel("blur", settings.blur, data)
    noise, picture = settings.noise, data[:, :colors]

    if settings.fidelity is None:
        fidelity = defaults.fidelity(picture, noise, kernel)
    else:
        fidelity = checks.per_sample("fidelity", settings.fidelity, data)
    smoothness = settings.smoothness
    if smoothness is None:
        smoothness = defaults.smoothness(fidelity, picture, noise, kernel)
    penalty = defaults.penalty(data) if settings.penalty is None else settings.penalty
    growth = defaults.growth(noise) if settings.growth is None else settings.growth
    problem = Problem(
        data,
        spectrum,
        fidelity,
        checks.per_sample("smoothness", smoothness, data, least=0),
        checks.per_sample("alpha", settings.alpha, data, least=0, most=1),
        checks.number("growth", growth, least=1),
        settings.shrinkage,
        noise,
        None if kernel is None else Convolution(kernel, spectrum, data),
    )
    start = problem.start(checks.per_sample("penalty", penalty, data))

    kernels = backend.kernels(
        "aitv", data, fidelity, problem.smoothness, problem.alpha, start.penalty, kernel
    )
    advance = (
        FusedStep(problem, kernels)
        if kernels
        else freezing(functools.partial(step, problem=problem))
    )
    state, converged, iterations = iterate(
        advance, start, tol=settings.tol, max_iter=settings.max_iter, name=name
    )
    return SmoothResult(
        image=state.image, fidelity=fidelity, converged=converged, iterations=iterations
    )
