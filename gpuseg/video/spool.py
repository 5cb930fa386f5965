"""Tensors that wait in a temporary file, so that a clip can be gone through backwards in little memory."""

import tempfile
from types import TracebackType
from typing import Self

import numpy as np
import torch
from torch import Tensor


class Spool:
    """A stack of tensors of one shape and type."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 - closed by `__exit__`
        self._count = 0
        self._like = np.empty(0)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._file.close()

    def __len__(self) -> int:
        return self._count

    def push(self, tensor: Tensor) -> None:
        self._like = tensor.contiguous().numpy(force=True)
        self._file.seek(self._count * self._like.nbytes)
        self._file.write(self._like.tobytes())
        self._count += 1

    def pop(self) -> Tensor:
        self._count -= 1
        self._file.seek(self._count * self._like.nbytes)
        content = bytearray(self._file.read(self._like.nbytes))
        self._file.truncate(self._count * self._like.nbytes)
        return torch.from_numpy(np.frombuffer(content, self._like.dtype).reshape(self._like.shape))
