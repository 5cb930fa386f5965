"""The checked options of `foreground`."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self, TypeAlias, get_args

from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.methods.decomposition import bases
from gpuseg.methods.decomposition.defaults import THRESHOLD
from gpuseg.methods.decomposition.fits import Method
from gpuseg.methods.decomposition.fitting import Fitting
from gpuseg.pipelines.text import defaults
from gpuseg.pipelines.text.polarity import Ink

Preset: TypeAlias = Literal["auto", "screen", "document", "thesis"]


@dataclass(frozen=True, kw_only=True)
class Options:
    """Those of `foreground`, with the preset's values in place of None.

    Attributes:
        has_threshold: Whether the caller has set the threshold.
        has_model: Whether the caller has chosen anything about the model of the background.
        has_fit: Whether the caller has set that, or any other option of the model's fit.
        for_scans: Those to use instead on a picture that is a scan, if the preset is to be chosen.
    """

    preset: Preset
    fitting: Fitting
    stroke: int
    ink: Ink
    tile: int | None
    has_threshold: bool
    has_model: bool
    has_fit: bool
    for_scans: "Options | None" = None

    @property
    def has_own_basis(self) -> bool:
        return not isinstance(self.fitting.basis, str)

    @classmethod
    def checked(cls, *, preset: Preset, **given: Any) -> Self:
        """With `"auto"`, an option that only one preset has chooses that preset."""
        checks.choice("preset", preset, get_args(Preset))
        if preset != "auto":
            return cls._of_preset(preset=preset, **given)
        screen = cls._of_preset(preset="screen", **given)
        if given["stroke"] is not None or given["threshold"] is not None:
            return screen
        document = cls._of_preset(preset="document", **given)
        if given["ink"] != "auto":
            return document
        return replace(screen, for_scans=document)

    @classmethod
    def _of_preset(
        cls,
        *,
        preset: Preset,
        method: Method | None,
        basis: bases.Basis,
        atoms: int | None,
        block: int | None,
        threshold: float | None,
        stroke: int | None,
        ink: Ink,
        tile: int | None,
        seed: int,
        tol: float,
        max_iter: int,
    ) -> Self:
        checks.stopping(tol, max_iter)
        checks.choice("method", method, (None, *get_args(Method)))
        checks.choice("ink", ink, get_args(Ink))
        has_model = _is_model_chosen(method, basis, atoms, block)
        has_stop_test = (tol, max_iter) != (defaults.FIT_TOL, defaults.FIT_MAX_ITER)
        if method is None:
            method = "sparse" if preset == "thesis" else "lad"
        own_atoms = bases.given_atoms("basis", basis)
        size = _model_size(preset, own_atoms, atoms, block)
        uses_every_pixel = preset == "thesis" or method == "sparse" or own_atoms is not None
        fitting = Fitting(
            method=method,
            basis=basis,
            atoms=size.atoms,
            block=size.block,
            threshold=_threshold_in_levels(threshold),
            samples=size.block if uses_every_pixel else defaults.BLOCK_SAMPLES,
            seed=seed,
            tol=tol,
            max_iter=max_iter,
        )
        return cls(
            preset=preset,
            fitting=fitting,
            stroke=checks.integer("stroke", defaults.WIDEST_STROKE if stroke is None else stroke),
            ink=ink,
            tile=tile,
            has_threshold=threshold is not None,
            has_model=has_model,
            has_fit=has_model or has_stop_test or threshold is not None,
        )


class _ModelSize(NamedTuple):
    atoms: int
    block: int


def _is_model_chosen(
    method: Method | None, basis: bases.Basis, atoms: int | None, block: int | None
) -> bool:
    is_dct = isinstance(basis, str) and basis == "dct"
    return not is_dct or any(option is not None for option in (method, atoms, block))


def _model_size(
    preset: Preset, own_atoms: Tensor | None, atoms: int | None, block: int | None
) -> _ModelSize:
    usual = _usual_size(preset, own_atoms)
    block = checks.integer("block", usual.block if block is None else block, least=2)
    atoms = checks.integer("atoms", usual.atoms if atoms is None else atoms)
    return _ModelSize(atoms, block)


def _usual_size(preset: Preset, own_atoms: Tensor | None) -> _ModelSize:
    if own_atoms is not None:
        count, height, width = own_atoms.shape
        if height != width:
            raise InputError(
                f"basis must have square atoms (atoms, n, n); got {tuple(own_atoms.shape)}"
            )
        return _ModelSize(count, height)
    if preset == "document":
        return _ModelSize(defaults.DOCUMENT_ATOMS, defaults.DOCUMENT_BLOCK)
    return _ModelSize(defaults.SCREEN_ATOMS, defaults.SCREEN_BLOCK)


def _threshold_in_levels(threshold: float | None) -> float:
    if threshold is None:
        return THRESHOLD
    return 255 * checks.number("threshold", threshold, most=1)
