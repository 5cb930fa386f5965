"""`foreground`: text and line graphics, apart from their background. `presets` lists the stages."""

from dataclasses import dataclass

from torch import Tensor

from gpuseg import viz
from gpuseg.core.loop import warn_if_short
from gpuseg.core.notes import with_notes
from gpuseg.core.results import Result
from gpuseg.image.inputs import as_scaled
from gpuseg.image.raster import ImageLike
from gpuseg.image.splitting import PerSample
from gpuseg.methods.decomposition import bases
from gpuseg.methods.decomposition.fits import Method
from gpuseg.pipelines.text import defaults
from gpuseg.pipelines.text.finder import find_text
from gpuseg.pipelines.text.options import Options, Preset
from gpuseg.pipelines.text.polarity import Ink
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ForegroundResult(Result):
    """What `foreground` returns.

    Attributes:
        mask: True on text and graphics.
        background: The picture with the mask, and a pixel round it, filled in from the background.
    """

    mask: Tensor
    background: Tensor

    def _panels(self) -> list[Tensor]:
        return [viz.to_rgb(self._first(self.mask)), viz.to_rgb(self._first(self.background))]


@with_notes
@retry_on_oom("pass tile=1024", PerSample())
@full_precision
def foreground(
    image: ImageLike,
    *,
    preset: Preset = "auto",
    method: Method | None = None,
    basis: bases.Basis = "dct",
    atoms: int | None = None,
    block: int | None = None,
    threshold: float | None = None,
    stroke: int | None = None,
    ink: Ink = "auto",
    tile: int | None = None,
    seed: int = 0,
    tol: float = defaults.FIT_TOL,
    max_iter: int = defaults.FIT_MAX_ITER,
) -> ForegroundResult:
    """Find text and line graphics as what a smooth model of the background cannot explain.

    The method is from chapter 2 of Minaee (2018). Parameters refer to a picture whose black is 0
    and whose white is 1: a blank page is not stretched.

    Args:
        image: A picture or a batch.
        preset: `"screen"` for screenshots and slides, `"document"` for scans, or `"thesis"` for
            Minaee's pipeline and settings as published. `"auto"` is `"document"` for each picture
            that looks like a scan, with a note, and else `"screen"`. But `stroke` or `threshold`
            makes it `"screen"`, and otherwise a stated `ink` makes it `"document"`.
        method: The fit: `"lsf"` (least squares), `"lad"` (least absolute deviation), `"ransac"`
            or `"sparse"` (sparse decomposition). None is `"lad"`, or `"sparse"` for `"thesis"`.
            `"document"` fits nothing unless this or another option of the fit is given.
        basis: `"dct"`, `"polynomial"`, `"hadamard"`, a `Subspace`, or your own `(atoms, n, n)`.
        atoms: How many of the basis to use. More follow a busier background, and wide strokes too.
        block: The side of the largest block. None is 64, 96 for documents, or the side of your own basis.
        threshold: How far from the model a background pixel may be. None is 10 / 255, and more
            for a compressed or noisy screen.
        stroke: For `"screen"`, the widest stroke in pixels. Anything wider is a panel. None is 25.
        ink: For `"document"`, whether the text is darker or lighter than the paper. `"auto"`
            allows either, and both on one page.
        tile: As for `smooth`.
        seed: Seeds RANSAC.
        tol: A block's fit stops when a step changes it by less than this.
        max_iter: The most steps of a fit.

    Examples:
        >>> import gpuseg, torch
        >>> page = torch.linspace(0.5, 0.9, 32).repeat(32, 1)
        >>> page[10, 4:28] = 0.1
        >>> int(gpuseg.foreground(page).mask.sum())
        24
    """
    options = Options.checked(
        preset=preset,
        method=method,
        basis=basis,
        atoms=atoms,
        block=block,
        threshold=threshold,
        stroke=stroke,
        ink=ink,
        tile=tile,
        seed=seed,
        tol=tol,
        max_iter=max_iter,
    )
    picture = as_scaled("image", image, guess="flaws", black_and_white=True)
    found = find_text(picture, options)

    warn_if_short("foreground", found.converged, tol, max_iter)
    samples = picture.layout.samples
    return ForegroundResult(
        mask=samples(found.mask),
        background=picture.layout.picture(found.background),
        converged=samples(found.converged),
        iterations=samples(found.iterations),
    )
