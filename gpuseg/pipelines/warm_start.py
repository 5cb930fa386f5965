"""When a call may reuse what the last one computed from the picture, as someone adds strokes."""

import torch

from gpuseg.core import checks
from gpuseg.image.inputs import Scaled


def _tensors(picture: Scaled) -> list[torch.Tensor]:
    return [x for x in (picture.data, picture.valid) if x is not None]


def can_warm_start(picture: Scaled) -> bool:
    """Whether what is computed from this picture may be used again by a later call."""
    return not picture.raw.requires_grad and checks.readable(picture.raw)


class PictureKey:
    """Tells whether a later call has the picture that a warm start came from."""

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
