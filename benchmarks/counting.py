"""Count the launches, bytes and host reads of one iteration, on CPU tensors. Nothing is timed."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

import gpuseg
from gpuseg.core import backend

# Operations that launch nothing, besides views; and those that make the host wait.
_FREE = ("empty", "new_empty", "empty_like", "_unsafe_view", "lift_fresh", "scalar_tensor")
_READS = ("_local_scalar_dense", "nonzero", "_unique2", "_linalg_eigh", "_linalg_check_errors")


class Counts(TorchDispatchMode):
    """A launch is a PyTorch operation or a kernel. It moves each tensor that it names, once.

    A kernel that updates a tensor in place moves it twice, to read it and to write it.
    """

    def __init__(self) -> None:
        super().__init__()
        self.totals: Counter[str] = Counter()

    def __torch_dispatch__(
        self, function: object, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        result = function(*args, **(kwargs or {}))
        name = function.overloadpacket.__name__
        self.totals["reads"] += name in _READS
        if not function.is_view and name not in (*_FREE, "_local_scalar_dense"):
            made = name.startswith("new_") or name.endswith("_like")
            self.launch(tree_leaves(result if made else (args, kwargs, result)))
        return result

    def launch(self, values: list) -> None:
        self.totals["launches"] += 1
        for tensor in filter(torch.is_tensor, values):
            held = (
                length for length, step in zip(tensor.shape, tensor.stride(), strict=True) if step
            )
            self.totals["bytes"] += torch.Size(held).numel() * tensor.element_size()

    def watching(self, call: Callable) -> Callable:
        """`call`, which launches a kernel, counted as one launch."""

        def counted(kernel: object, *arguments: object) -> None:
            tensors = [x for x in arguments if torch.is_tensor(x)]
            with _disable_current_modes():
                before = [x.clone() for x in tensors]
                call(kernel, *arguments)
                changed = [x for x, old in zip(tensors, before, strict=True) if not x.equal(old)]
            self.launch(tensors + changed)

        return counted


def per_iteration(
    run: Callable[[int], object], name: str, *, queued: bool = True
) -> dict[str, float]:
    """From the difference between `run(16)` and `run(8)` on that back end, which cancels the set-up.

    With `queued`, the loop looks at its flags as seldom as it would on a GPU.
    """
    totals = []
    for steps in (1, 8, 16):  # The first pays for the kernels' own checks.
        counts = Counts()
        with ExitStack() as stack:
            if name != "torch":
                package = "cuda" if name == "triton" else "cpu"
                kernel = __import__(f"gpuseg_kernels.{package}.launch", fromlist=["kernel"]).kernel
                stack.enter_context(
                    mock.patch.object(kernel, "__call__", counts.watching(kernel.__call__))
                )
            stack.enter_context(mock.patch.object(backend, "is_queued", return_value=queued))
            stack.enter_context(mock.patch("gpuseg.core.loop.warn"))
            stack.enter_context(gpuseg.use_backend(name))
            stack.enter_context(counts)
            run(steps)
        totals.append(counts.totals)
    return {key: (totals[2][key] - totals[1][key]) / 8 for key in ("launches", "bytes", "reads")}
