"""`foreground`: text and line graphics, apart from their background."""

from dataclasses import dataclass
from typing import Literal, get_args

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.core import backend, checks
from gpuseg.core.errors import InputError
from gpuseg.core.inputs import ImageLike, as_picture
from gpuseg.core.loop import warn_if_short
from gpuseg.core.results import Result
from gpuseg.methods.decomposition import bases, documents, quadtree, screens
from gpuseg.methods.decomposition.fits import Method
from gpuseg.ops.morphology import dilated

Preset = Literal["screen", "document", "thesis"]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ForegroundResult(Result):
    """What `foreground` returns.

    Attributes:
        mask: True on text and graphics.
        background: The picture with the mask, and a pixel round it, filled in from the smooth model.
    """

    mask: Tensor
    background: Tensor

    def _panels(self) -> list[Tensor]:
        return [viz.to_rgb(self._first(self.mask)), viz.to_rgb(self._first(self.background))]


@backend.full_precision
def foreground(
    image: ImageLike,
    *,
    preset: Preset = "screen",
    method: Method | None = None,
    basis: bases.Basis = "dct",
    atoms: int | None = None,
    block: int | None = None,
    threshold: float = 10 / 255,
    stroke: int = 25,
    ink: Literal["auto", "dark", "light"] = "auto",
    seed: int = 0,
    tol: float = 1e-3,
    max_iter: int = 200,
) -> ForegroundResult:
    """Find text and line graphics as what a smooth model of the background cannot explain.

    The method is from chapter 2 of Minaee's thesis. Parameters refer to a picture whose black is 0
    and whose white is 1: a blank page is not stretched.

    Args:
        image: A picture or a batch.
        preset: `"screen"` for screenshots and slides, `"document"` for scans, or `"thesis"` for
            the thesis's pipeline and settings as they stand.
        method: The fit: `"lsf"` (least squares), `"lad"` (least absolute deviation), `"ransac"`
            or `"sparse"` (sparse decomposition). None is `"lad"`, or `"sparse"` for the thesis.
        basis: `"dct"`, `"polynomial"`, `"hadamard"`, a `Subspace`, or your own `(atoms, n, n)`.
        atoms: How many of the basis to use. More follow a busier background, and wide strokes too.
        block: The side of the largest block. None is 64, 96 for documents, or the side of your own basis.
        threshold: How far from the model a background pixel may be.
        stroke: For `"screen"`, the widest stroke in pixels. Anything wider is a panel.
        ink: For `"document"`, whether the text is darker or lighter than the paper.
        seed: Seeds RANSAC.
        tol: A block's fit stops when a step changes it by less than this.
        max_iter: The most steps of a fit.

    Example:
        >>> import gpuseg, torch
        >>> page = torch.linspace(0.5, 0.9, 32).repeat(32, 1)
        >>> page[10, 4:28] = 0.1
        >>> int(gpuseg.foreground(page).mask.sum())
        24
    """
    checks.stopping(tol, max_iter)
    checks.choice("preset", preset, get_args(Preset))
    checks.choice("method", method, (None, *get_args(Method)))
    checks.choice("ink", ink, ("auto", "dark", "light"))
    stroke, limit = (
        checks.integer("stroke", stroke),
        255 * checks.number("threshold", threshold, most=1),
    )
    method = method or ("sparse" if preset == "thesis" else "lad")
    usual, side = (3, 96) if preset == "document" else (10, 64)
    if (own := bases.given_atoms("basis", basis)) is not None:
        if own.shape[1] != own.shape[2]:
            raise InputError(f"basis must have square atoms (atoms, n, n); got {tuple(own.shape)}")
        usual, side = own.shape[:2]
    block = checks.integer("block", side if block is None else block, least=2)
    fitting = quadtree.Fitting(
        method=method,
        basis=basis,
        atoms=checks.integer("atoms", usual if atoms is None else atoms),
        block=block,
        threshold=limit,
        samples=block if preset == "thesis" or method == "sparse" or own is not None else 16,
        seed=seed,
        tol=tol,
        max_iter=max_iter,
    )
    picture = as_picture("image", image, black_and_white=True)
    levels = picture.data * 255

    if preset == "document":
        model = documents.paper_model(levels, fitting)
        mask = documents.ink(levels, model.background, ink)
        behind = documents.local_paper(levels, model.background, dilated(mask, 1))
    elif preset == "screen":
        model = quadtree.smooth_model(levels, fitting, antialiased=True)
        mask, behind = screens.screen_text(levels, model.background, round(limit, 3), stroke)
    else:
        model = quadtree.smooth_model(levels, fitting, antialiased=False)
        behind = model.background
        mask = (quadtree.luma_and_chroma(levels - behind)[:, None] >= limit) & ~model.plain
    warn_if_short("foreground", model.converged, tol, max_iter)
    background = torch.where(dilated(mask, 1), behind.clamp(0, 255) / 255, picture.data)
    samples = picture.layout.samples
    return ForegroundResult(
        mask=samples(mask[:, 0]),
        background=picture.layout.picture(picture.in_units(background)),
        converged=samples(model.converged),
        iterations=samples(model.iterations),
    )
