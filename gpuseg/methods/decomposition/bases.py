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

_KIND, _VERSION = "a subspace", 1


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Subspace(Result):
    """What `learn_subspace` returns. Pass it as a `basis`.

    Attributes:
        atoms: Orthonormal patches `(atoms, h, w)`, or `(atoms, n)`, the most used first.
    """

    atoms: Tensor

    def save(self, path: PathLike) -> None:
        """Write it as a safetensors file."""
        serialization.save(path, _KIND, _VERSION, vars(self), {})

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read one that `save` wrote."""
        with reading(path):
            return cls(**serialization.load(path, _KIND, _VERSION)[0])

    def _panels(self) -> list[Tensor]:
        return [viz.stretched(atom) for atom in self.atoms[:24]]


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
    return atoms if atoms.ndim == 3 else atoms[:, None]


def rows(basis: Basis, count: int, shape: tuple[int, int], like: Tensor) -> Tensor:
    """The first `count` atoms on a block of `shape`, of length 1. Given atoms are resized to it."""
    atoms = given_atoms("basis", basis)
    if atoms is None:
        # Zig-zag order: by the sum of the two frequencies.
        pairs = itertools.product(range(min(count, shape[0])), range(min(count, shape[1])))
        chosen = sorted(pairs, key=lambda pair: (sum(pair), pair[sum(pair) % 2 == 0]))[:count]
        down, across = (
            _lines(str(basis), torch.tensor(orders, device=like.device), length).to(like)
            for orders, length in zip(zip(*chosen, strict=True), shape, strict=True)
        )
        atoms = down[:, :, None] * across[:, None]
    else:
        atoms = resize.area_mean(atoms[:count].to(like), shape)
    return functional.normalize(atoms.flatten(1), dim=1)


def _lines(name: str, orders: Tensor, length: int) -> Tensor:
    places = (torch.arange(length, device=orders.device) + 0.5) / length
    if name == "dct":
        return torch.cos(math.pi * orders[:, None] * places)
    if name == "polynomial":
        return torch.special.legendre_polynomial_p(2 * places - 1, orders[:, None].to(places))
    # Walsh functions by rising sequency: the Gray code of the order picks the square waves.
    bits = torch.arange(max(length - 1, 1).bit_length(), device=orders.device)
    picked = (orders ^ orders >> 1)[:, None] >> bits & 1
    waves = (places * 2.0 ** (bits[:, None] + 1)).floor()
    return 1 - 2 * (picked.to(places) @ waves % 2)
