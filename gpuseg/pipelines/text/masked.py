"""`masked_decomposition`: two layers, one lying over the other."""

import functools
from dataclasses import dataclass
from typing import Literal, get_args

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.loop import warn_if_short
from gpuseg.core.notes import with_notes
from gpuseg.core.results import Result
from gpuseg.image.raster import ImageLike
from gpuseg.image.splitting import PerSample
from gpuseg.methods.decomposition import bases, masked
from gpuseg.pipelines.text.initialization import Init, Initialization, from_flat_ink, initial_mask
from gpuseg.pipelines.text.layers import (
    Blocks,
    LayerBasis,
    Signal,
    cut_into_blocks,
    join_blocks,
    layer_model,
)
from gpuseg.runtime.memory import retry_on_oom
from gpuseg.runtime.precision import full_precision


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MaskedResult(Result):
    """What `masked_decomposition` returns.

    Attributes:
        mask: True where the second layer shows.
        components: The layer under and the layer over, `(2, …)` after any batch axis. Each is
            defined everywhere, and has the signal's axes and units.
        coverage: The mask before it is rounded, in 0–1.
    """

    mask: Tensor
    components: Tensor
    coverage: Tensor

    def _panels(self) -> list[Tensor]:
        parts = (self._first(self.coverage), *self._first(self.components))
        return [viz.stretched(part) for part in parts]


@with_notes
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
    init: Init = "ink",
    binarize: Literal["end", "each"] = "end",
    seed: int = 0,
    tol: float = 2e-3,
    max_iter: int = 200,
) -> MaskedResult:
    """Split a picture or a signal into two layers and the mask of where the second hides the first.

    Each layer lies in a subspace (chapter 4 of Minaee, 2018). It suits text over texture, where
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
        variation: λ₂, the cost of the mask's outline. Higher drops small objects.
        block: The side of a picture's blocks, unless a basis of your own sets it.
        init: The first mask. `"ink"` searches for thin strokes of one tone, and keeps the mask near
            them; with none, it is `"sparse"`, from sparse decomposition. Minaee has `"zeros"`,
            `"half"`, `"gaussian"`, `"uniform"` and `"lsf"`.
        binarize: At the `"end"`, or at `"each"` step.
        seed: Seeds the random initial masks.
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
    checks.choice("init", init, get_args(Init))
    checks.choice("binarize", binarize, ("end", "each"))
    source = Signal.of(signal)
    usual = source.usual
    sparsity = _cost("sparsity", sparsity, usual.sparsity)
    variation = _cost("variation", variation, usual.variation)
    under_basis = LayerBasis.of("basis", basis)
    over_basis = LayerBasis.of("overlay_basis", overlay_basis)
    usual_atoms = (under_basis.count(usual.under_atoms), over_basis.count(usual.over_atoms))
    under_atoms, over_atoms = _pair("atoms", atoms or usual_atoms)
    under_keep, over_keep = _pair("keep", keep or (under_atoms, over_atoms))

    cut = cut_into_blocks(source, under_basis, over_basis, block)
    under = layer_model(under_basis, under_atoms, under_keep, cut)
    over = layer_model(over_basis, over_atoms, over_keep, cut)
    initial = initialize(init, source, cut, under.basis, sparsity, seed, tol)
    # The method works in grey levels, and its costs in their squares.
    problem = masked.Problem(
        blocks=cut.values,
        under=under,
        over=over,
        sparsity=initial.sparsity * 255**2,
        variation=variation * 255**2,
        binarize=binarize == "each",
    )
    outcome = masked.solve(problem, initial.mask, tol=tol, max_iter=max_iter)
    components, coverage = join_blocks(outcome.state, cut, source)

    converged = cut.by_sample(outcome.converged).all(1)
    warn_if_short("masked_decomposition", converged, tol, max_iter)
    samples = source.picture.layout.samples
    return MaskedResult(
        mask=coverage > 0.5,
        components=components,
        coverage=coverage,
        converged=samples(converged),
        iterations=samples(cut.by_sample(outcome.iterations).amax(1)),
    )


@torch.no_grad()
def initialize(
    init: Init, source: Signal, cut: Blocks, basis: Tensor, sparsity: float, seed: int, tol: float
) -> Initialization:
    """The initial mask, and λ₁ at each pixel. Only a picture can have flat ink."""
    named_mask = functools.partial(initial_mask, init, cut.tiles, basis, seed, tol)
    uniform = torch.full_like(cut.values[:, :1], sparsity)
    if init == "ink" and not source.is_line:
        return from_flat_ink(source.picture.data, uniform, fallback=named_mask)
    return Initialization(named_mask(), uniform)


def _cost(name: str, given: float | None, usual: float) -> float:
    return checks.number(name, usual if given is None else given, least=0)


def _pair(name: str, values: object) -> tuple[int, int]:
    if not isinstance(values, tuple | list) or len(values) != 2:
        raise InputError(f"{name} must be two numbers, one for each layer; got {values!r}")
    under, over = values
    return checks.integer(name, under), checks.integer(name, over)
