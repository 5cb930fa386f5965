"""`smooth`: the first stage by itself."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from gpuseg import viz
from gpuseg.core import checks
from gpuseg.core.loop import warn_if_short
from gpuseg.core.notes import with_notes
from gpuseg.core.results import Result
from gpuseg.image.inputs import Scaled
from gpuseg.image.raster import ImageLike
from gpuseg.methods.aitv import defaults, far_values, tiling
from gpuseg.methods.aitv.blur_kernel import as_kernel
from gpuseg.methods.aitv.estimation import Statistics
from gpuseg.methods.aitv.settings import PER_SAMPLE, Regularizer, Settings
from gpuseg.methods.aitv.solver import Solution, Solver
from gpuseg.methods.aitv.step import Noise
from gpuseg.ops.grid import Boundary
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SmoothResult(Result):
    """What `smooth` returns.

    Attributes:
        image: The smoothed picture, channels first. Missing data is filled in from its surroundings.
        fidelity: The λ that was used, one value a sample. Start from it to set your own.
    """

    image: Tensor
    fidelity: Tensor

    def _panels(self) -> list[Tensor]:
        return [viz.to_rgb(self._first(self.image))]


@with_notes
@retry_on_oom("pass tile=1024", PER_SAMPLE)
@full_precision
def smooth(
    image: ImageLike,
    *,
    fidelity: float | Tensor | None = None,
    smoothness: float | Tensor | None = None,
    alpha: float | Tensor = defaults.ALPHA,
    regularizer: Regularizer = "aitv",
    p: float = defaults.P,
    noise: Noise = "gaussian",
    blur: ImageLike | None = None,
    boundary: Boundary = "reflect",
    spacing: Sequence[float] | None = None,
    penalty: float | Tensor | None = None,
    growth: float | None = None,
    tile: int | None = None,
    tol: float = 1e-4,
    max_iter: int = defaults.MAX_ITER,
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
    solution = smooth_batch(picture, settings, "smooth")
    layout = picture.layout
    return SmoothResult(
        image=layout.picture(solution.image),
        fidelity=layout.samples(solution.fidelity),
        converged=layout.samples(solution.converged),
        iterations=layout.samples(solution.iterations),
    )


def smooth_batch(
    picture: Scaled, settings: Settings, name: str, extra: Tensor | None = None
) -> Solution:
    """Smooth a batch and any `extra` channels in 0–1. A warning names the caller as `name`."""
    checks.stopping(settings.tol, settings.max_iter)
    # One channel of the picture's size in the solver's type, which takes no memory.
    like = picture.low[:, :1].expand(-1, -1, *picture.raw.shape[2:])
    if extra is None:
        extra = like[:, :0]
    kernel = None if settings.blur is None else as_kernel("blur", settings.blur, like)

    tiles = tiling.plan_tiles(picture, settings, kernel)
    if len(tiles) == 1:
        statistics = Statistics.of(picture.data, far_values.inliers(picture, picture.data))
        solution = Solver(picture, extra, settings, statistics, kernel).solve(picture.data)
    else:
        statistics = tiling.pooled_statistics(picture, tiles)
        solution = tiling.solve_tiles(Solver(picture, extra, settings, statistics, kernel), tiles)
    warn_if_short(name, solution.converged, settings.tol, settings.max_iter)
    return solution
