"""What a call made of its picture alone, for the next call of someone who is adding strokes."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

from gpuseg.core import checks
from gpuseg.image.inputs import Scaled

T = TypeVar("T")


def _tensors(picture: Scaled) -> list[torch.Tensor]:
    return [x for x in (picture.data, picture.valid) if x is not None]


class Kept:
    """Things by name, each made once."""

    def __init__(self, picture: Scaled | None = None, *facts: object) -> None:
        self._facts, self._made = facts, dict[str, Any]()
        # Copies, so that a change to the caller's tensors is seen.
        self._seen = [] if picture is None else [x.clone() for x in _tensors(picture)]

    @classmethod
    def after(cls, start: Any, picture: Scaled, *facts: object) -> "Kept | None":
        """That of the result `start`, if it is for the same picture and `facts`; or else a new one.

        A call with no `start` keeps nothing, since that would hold many copies of its picture.
        """
        if start is None or picture.raw.requires_grad or not checks.readable(picture.raw):
            return None
        old, seen = start._kept, _tensors(picture)
        facts = picture.raw.device, picture.data.dtype, *facts
        is_alike = old is not None and (old._facts, len(old._seen)) == (facts, len(seen))
        return old if is_alike and all(map(torch.equal, old._seen, seen)) else cls(picture, *facts)

    def __call__(self, name: str, make: Callable[[], T]) -> T:
        if name not in self._made:
            self._made[name] = make()
        return self._made[name]


def can_warm_start(picture: Scaled) -> bool:
    """Whether what is made of this picture may be used again by a later call."""
    return not picture.raw.requires_grad and checks.readable(picture.raw)


class PictureKey:
    """Tells whether a later call has the picture that a warm start was made from."""

    def __init__(self, picture: Scaled) -> None:
        # Copies, so that a change to the caller's tensors is seen.
        self._tensors = [tensor.clone() for tensor in _tensors(picture)]

    def matches(self, picture: Scaled) -> bool:
        mine, theirs = self._tensors, _tensors(picture)
        if len(mine) != len(theirs):
            return False
        if mine[0].device != theirs[0].device or mine[0].dtype != theirs[0].dtype:
            return False
        return all(map(torch.equal, mine, theirs))
