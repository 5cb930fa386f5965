"""`masked_decomposition`: two layers, one lying over the other."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.loop import freezing, iterate, warn_if_short
from gpuseg.core.random import Generator
from gpuseg.core.results import Result
from gpuseg.image.arrays import tensor_and_mask
from gpuseg.image.inputs import as_scaled
from gpuseg.image.raster import ImageLike, Raster
from gpuseg.image.splitting import PerSample
from gpuseg.methods.decomposition import bases, blocks, fits, step
from gpuseg.ops import nodata
from gpuseg.ops.morphology import dilated
from gpuseg.ops.threshold import otsu
from gpuseg.pipelines.text.inks import ENOUGH, flat_ink
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision

Start = Literal["ink", "sparse", "zeros", "half", "gaussian", "uniform", "lsf"]
# Few, so that the first fit cannot follow the layer over.
_START_ATOMS = 10


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MaskedResult(Result):
    """What `masked_decomposition` returns.

    Attributes:
        mask: True where the second layer shows.
        components: The layer under and the layer over, `(2, …)` after any batch axis. Each is
            defined everywhere, and has the signal's axes and units.
        coverage: The mask before it was made binary, in 0–1.
    """

    mask: Tensor
    components: Tensor
    coverage: Tensor

    def _panels(self) -> list[Tensor]:
        return [
            viz.stretched(part)
            for part in (self._first(self.coverage), *self._first(self.components))
        ]


@retry_on_oom("make the picture smaller", PerSample())
@full_precision
def masked_decomposition(
    signal: ImageLike,
    *,
    basis: bases.Basis = "dct",
    overlay_basis: bases.Basis = "hadamard",
    atoms: tuple[int, int] | None = None,
    keep: tuple[int, int] | None = None,
    sparsity: float | None = None,
    variation: float | None = None,
    block: int = 64,
    init: Start = "ink",
    binarize: Literal["end", "each"] = "end",
    seed: int = 0,
    tol: float = 2e-3,
    max_iter: int = 200,
) -> MaskedResult:
    """Split a picture or a signal into two layers and the mask of where the second hides the first.

    Each layer lies in a subspace (chapter 4 of Minaee's thesis). It suits text over texture, where
    `foreground` finds no smooth background. Parameters refer to the signal scaled to span 0–1.

    Args:
        signal: A picture, a batch, or `(N,)`.
        basis: For the layer under: `"dct"`, `"polynomial"`, `"hadamard"`, a `Subspace`, or your own
            atoms, `(atoms, n, n)` for pictures and `(atoms, N)` for a signal.
        overlay_basis: Likewise, for the layer over.
        atoms: How many of each basis to use. None is 40 and 8, or for a signal 10 and 10, or all of
            your own.
        keep: How many coefficients of each may be other than 0. None is all.
        sparsity: λ₁, the cost of a masked pixel. Higher drops fainter things.
        variation: λ₂, the cost of the mask's outline. Higher drops specks.
        block: The side of a picture's blocks, unless a basis of your own sets it.
        init: The first mask. `"ink"` looks for thin strokes of one tone, and keeps the mask near
            them; with none, it is `"sparse"`, from sparse decomposition. The thesis has `"zeros"`,
            `"half"`, `"gaussian"`, `"uniform"` and `"lsf"`.
        binarize: At the `"end"`, or at `"each"` step.
        seed: Seeds the random starts.
        tol: A block stops when a step changes its mask by less than this on average.
        max_iter: The most steps to take.

    Examples:
        >>> import gpuseg, torch
        >>> signal = torch.linspace(0, 3, 64).sin()
        >>> signal[20:24] = 3
        >>> gpuseg.masked_decomposition(signal).mask.nonzero().flatten().tolist()
        [20, 21, 22, 23]
    """
    checks.stopping(tol, max_iter)
    checks.choice("init", init, get_args(Start))
    checks.choice("binarize", binarize, ("end", "each"))
    if is_line := getattr(signal, "ndim", None) == 1:
        line, masked = tensor_and_mask("signal", signal)
        signal = Raster(line[None], valid=None if masked is None else ~masked[None])
    picture = as_scaled("signal", signal, guess="nothing" if is_line else "flaws")
    height, width = picture.data.shape[2:]
    sparsity = checks.number(
        "sparsity", (2e-4 if is_line else 4e-3) if sparsity is None else sparsity, least=0
    )
    variation = checks.number(
        "variation", (2e-5 if is_line else 3e-4) if variation is None else variation, least=0
    )

    own = [
        bases.given_atoms(*pair) for pair in (("basis", basis), ("overlay_basis", overlay_basis))
    ]
    shapes = {(a.shape[1], a.shape[2]) for a in own if a is not None} | (
        {(1, width)} if is_line else set()
    )
    if len(shapes) > 1:
        raise InputError(
            f"the bases' atoms must have one size, a signal's own; got {sorted(shapes)}"
        )
    side = checks.integer("block", block, least=2)
    shape = shapes.pop() if shapes else (min(side, height), min(side, width))
    usual = [
        count if a is None else len(a)
        for a, count in zip(own, (10, 10) if is_line else (40, 8), strict=True)
    ]
    counts = _pair("atoms", atoms or usual)
    # Own atoms need not span the constant, so for them 0 stays 0.
    offset = 255 * picture.black / picture.span * any(a is not None for a in own)
    tiles = blocks.tiles(blocks.padded(picture.data * 255 + offset, shape), shape)
    values = tiles.flatten(0, 2).contiguous()
    under, over = (
        bases.rows(one, count, shape, values)
        for one, count in zip((basis, overlay_basis), counts, strict=True)
    )
    with torch.no_grad():
        fallback = functools.partial(_first_mask, init, tiles, under, seed, tol)
        cost = torch.full_like(values[:, :1], sparsity)
        if init == "ink" and not is_line:
            first, cost = _from_ink(picture.data, fallback, cost, shape)
        else:
            first = fallback()
    problem = step.Problem(
        values,
        (under, over),
        _pair("keep", keep or counts),
        cost * 255**2,
        variation * 255**2,
        binarize == "each",
    )
    advance = freezing(functools.partial(step.step, problem=problem))
    state, converged, iterations = iterate(
        advance, problem.start(first), tol=tol, max_iter=max_iter
    )
    count = tiles.shape[1] * tiles.shape[2]
    converged = converged.view(-1, count).all(1)
    warn_if_short("masked_decomposition", converged, tol, max_iter)

    def whole(parts: Tensor) -> Tensor:
        return blocks.untiled(parts.unflatten(0, tiles.shape[:3]))[..., :height, :width]

    layout = picture.layout
    layers = [
        layout.picture(picture.in_units((whole(part) - offset) / 255))
        for part in (state.under, state.over)
    ]
    components, coverage = (
        torch.stack(layers, len(layout.lead) or int(layout.batched)),
        layout.samples(nodata.zeroed(whole(state.mask), picture.valid)[:, 0]),
    )
    if is_line:
        components, coverage = components[:, 0], coverage[0]
    return MaskedResult(
        mask=coverage > 0.5,
        components=components,
        coverage=coverage,
        converged=layout.samples(converged),
        iterations=layout.samples(iterations.view(-1, count).amax(1)),
    )


def _from_ink(
    image: Tensor, fallback: Callable[[], Tensor], cost: Tensor, shape: tuple[int, int]
) -> tuple[Tensor, Tensor]:
    """In a picture that has flat ink: start from it, and bar the mask from all but its rim."""
    cores = flat_ink(image)
    found = (cores.flatten(1).float().mean(1) > ENOUGH).view(-1, 1, 1, 1).expand_as(cores)
    cores, near, found = (
        blocks.tiles(blocks.padded(part, shape), shape).flatten(0, 2)
        for part in (cores, dilated(cores, 2), found)
    )
    first = cores.to(cost)
    if not (checks.readable(found) and found.all()):
        first = first.where(found, fallback())
    return first, cost.where(~found, (cost / 4).masked_fill(~near, 10))


def _pair(name: str, values: object) -> tuple[int, int]:
    if not isinstance(values, tuple | list) or len(values) != 2:
        raise InputError(f"{name} must be two numbers, one for each layer; got {values!r}")
    return checks.integer(name, values[0]), checks.integer(name, values[1])


def _first_mask(init: Start, tiles: Tensor, basis: Tensor, seed: int, tol: float) -> Tensor:
    """One channel for each block of `tiles`, `(B, rows, columns, C, h, w)`."""
    shape, draws = (tiles.shape[4], tiles.shape[5]), Generator(seed, tiles)
    zeros = torch.zeros_like(tiles.flatten(0, 2)[:, :1])
    if init in ("zeros", "half"):
        return zeros + 0.5 * (init == "half")
    if init in ("gaussian", "uniform"):
        return zeros + (
            draws.uniform(*shape) if init == "uniform" else 0.5 + 0.1**0.5 * draws.normal(*shape)
        ).clamp(0, 1)
    values = tiles.flatten(4).flatten(0, 3)
    if init == "lsf":
        coefficients = values @ fits.pseudo_inverse(basis)
    else:
        basis = basis[:_START_ATOMS]
        problem = fits.sparse_decomposition(values, basis, shape)
        coefficients = fits.minimize(
            problem, tol=tol and 1e-3, max_iter=100 if tol else 12
        ).state.coefficients
    errors = (values - coefficients @ basis).view(tiles.shape).square().mean(3).sqrt()
    level = 255 * otsu((errors.flatten(1) / 255).clamp(max=1))
    return (errors > level.clamp(min=10).view(-1, 1, 1, 1, 1)).to(zeros).view(zeros.shape)
