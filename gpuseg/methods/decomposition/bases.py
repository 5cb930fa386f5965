"""Bases for blocks, as rows `(atoms, pixels)`; and `Subspace`, a learned one."""

import itertools
import math
from dataclasses import dataclass
from typing import Literal, Self, TypeAlias

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg import viz
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.results import Result
from gpuseg.image.arrays import as_tensor
from gpuseg.image.raster import ImageLike
from gpuseg.ops import resize
from gpuseg.storage import serialization
from gpuseg.storage.files import PathLike, reading

_KIND = "a subspace"
_VERSION = 1
_ATOMS_SHOWN = 24


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Subspace(Result):
    """What `learn_subspace` returns. Pass it as a `basis`.

    Attributes:
        atoms: Orthonormal patches `(atoms, h, w)`, or `(atoms, n)`, the most used first.
    """

    atoms: Tensor

    def save(self, path: PathLike) -> None:
        """Write it as a safetensors file."""
        serialization.save(path, _KIND, _VERSION, self._content(), {})

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read one that `save` wrote."""
        with reading(path):
            tensors, _ = serialization.load(path, _KIND, _VERSION)
            return cls(notes=(), **tensors)

    def _panels(self) -> list[Tensor]:
        return [viz.stretched(atom) for atom in self.atoms[:_ATOMS_SHOWN]]


Basis: TypeAlias = Literal["dct", "polynomial", "hadamard"] | Subspace | ImageLike


def given_atoms(name: str, basis: Basis) -> Tensor | None:
    """The user's own atoms `(atoms, h, w)`, with h = 1 for signals, or None for a named basis."""
    if isinstance(basis, str):
        checks.choice(name, basis, ("dct", "polynomial", "hadamard"))
        return None
    atoms = basis.atoms if isinstance(basis, Subspace) else as_tensor(name, basis)
    if atoms.ndim not in (2, 3) or atoms.numel() == 0:
        raise InputError(f"{name} must be (atoms, h, w), or (atoms, n); got {tuple(atoms.shape)}")
    checks.finite(name, atoms)
    if atoms.ndim == 2:
        return atoms[:, None]
    return atoms


def rows(basis: Basis, count: int, shape: tuple[int, int], like: Tensor) -> Tensor:
    """The first `count` atoms on a block of `shape`, of length 1. Given atoms are resized to it."""
    given = given_atoms("basis", basis)
    if given is None:
        atoms = _separable_atoms(str(basis), count, shape, like)
    else:
        atoms = resize.area_mean(given[:count].to(like), shape)
    return functional.normalize(atoms.flatten(1), dim=1)


def _separable_atoms(name: str, count: int, shape: tuple[int, int], like: Tensor) -> Tensor:
    """`(atoms, h, w)`: products of two functions of one variable, in zig-zag order."""
    height, width = shape
    pairs = itertools.product(range(min(count, height)), range(min(count, width)))
    vertical, horizontal = zip(*sorted(pairs, key=_zigzag_rank)[:count], strict=True)
    down = _functions(name, torch.tensor(vertical, device=like.device), height).to(like)
    across = _functions(name, torch.tensor(horizontal, device=like.device), width).to(like)
    return down[:, :, None] * across[:, None]


def _zigzag_rank(orders: tuple[int, int]) -> tuple[int, int]:
    """JPEG's order: by diagonals, which run in alternate directions."""
    vertical, horizontal = orders
    diagonal = vertical + horizontal
    if diagonal % 2 == 0:
        return diagonal, horizontal
    return diagonal, vertical


def _functions(name: str, orders: Tensor, length: int) -> Tensor:
    """`(orders, length)`: the family's functions, sampled at the centres of the pixels."""
    centers = (torch.arange(length, device=orders.device) + 0.5) / length
    if name == "dct":
        return torch.cos(math.pi * orders[:, None] * centers)
    if name == "polynomial":
        return torch.special.legendre_polynomial_p(2 * centers - 1, orders[:, None].to(centers))
    return _walsh(orders, centers)


def _walsh(orders: Tensor, centers: Tensor) -> Tensor:
    """Walsh functions by rising sequency: the Gray code of the order picks the square waves."""
    bits = torch.arange(max(len(centers) - 1, 1).bit_length(), device=orders.device)
    gray_code = orders ^ (orders >> 1)
    picked = (gray_code[:, None] >> bits) & 1
    waves = (centers * 2.0 ** (bits[:, None] + 1)).floor()
    return 1 - 2 * (picked.to(centers) @ waves % 2)
