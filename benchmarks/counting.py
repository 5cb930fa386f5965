"""Count the launches, bytes and host reads that a GPU would see, on CPU tensors. Nothing is timed."""

import importlib
import types
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from torch.utils._python_dispatch import (
    TorchDispatchMode,
    _disable_current_modes,
    _get_current_dispatch_mode,
)
from torch.utils._pytree import tree_leaves

import gpuseg
from gpuseg.core import execution
from gpuseg.methods.matting import solve as matting
from gpuseg.ops import screened_poisson
from gpuseg.ops.grid import Grid
from gpuseg.runtime import backend
from gpuseg_kernels.interface import Operator

# Operations that launch nothing, besides views; and those that make the host wait.
_FREE = (
    "empty", "new_empty", "empty_like", "empty_strided", "new_empty_strided", "_unsafe_view",
    "lift_fresh", "scalar_tensor", "_local_scalar_dense", "_linalg_check_errors", "unsqueeze_",
    "squeeze_",
)  # fmt: skip
_READS = (
    "_local_scalar_dense", "nonzero", "_unique2", "masked_select", "bincount", "equal",
    "_linalg_eigh", "_linalg_svd", "_linalg_check_errors",
)  # fmt: skip


class Counts(TorchDispatchMode):
    """A launch is a PyTorch operation or a kernel. It moves each tensor that it names, once.

    A kernel that updates a tensor in place moves it twice, to read it and to write it.
    """

    def __init__(self) -> None:
        super().__init__()
        self.totals: Counter[str] = Counter()

    @contextmanager
    def watching_reads(self) -> Iterator[None]:
        """Count also the reads that are no operation on a CPU."""

        def counted(method: Callable) -> Callable:
            def read(*arguments: object) -> object:
                self.totals["reads"] += _get_current_dispatch_mode() is self
                return method(*arguments)

            return read

        reads = {name: counted(getattr(torch.Tensor, name)) for name in ("cpu", "tolist")}
        with mock.patch.multiple(torch.Tensor, **reads), self:
            yield

    def __torch_dispatch__(
        self, function: object, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        if function.namespace == "gpuseg":  # Our own operator, which would hide its launches.
            with self:
                return function.redispatch(torch._C.DispatchKeySet(torch._C.DispatchKey.CPU), *args)
        result = function(*args, **(kwargs or {}))
        name = function.overloadpacket.__name__
        is_masked = name == "index" and any(
            x is not None and x.dtype == torch.bool for x in args[1]
        )
        self.totals["reads"] += name in _READS or is_masked
        self.totals["copies"] += name == "lift_fresh" and result.ndim > 0
        if not function.is_view and name not in _FREE:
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
                kernel = importlib.import_module(f"gpuseg_kernels.launch.{package}").kernel
                stack.enter_context(
                    mock.patch.object(kernel, "__call__", counts.watching(kernel.__call__))
                )
            stack.enter_context(mock.patch.object(execution, "is_queued", return_value=queued))
            stack.enter_context(mock.patch("gpuseg.core.loop.warn"))
            stack.enter_context(gpuseg.use_backend(name))
            stack.enter_context(counts.watching_reads())
            run(steps)
        totals.append(counts.totals)
    return {key: (totals[2][key] - totals[1][key]) / 8 for key in ("launches", "bytes", "reads")}


def whole(call: Callable[[], object]) -> Counter[str]:
    """What a whole call would launch, read and copy on a GPU.

    Triton's interpreter would take hours over a real picture. So each Triton launcher is called with
    its kernels counted and skipped, and its Numba twin gives the values by which the call goes on.
    """
    from gpuseg_kernels.launch.cuda import kernel

    counts, real, plane = Counts(), backend.kernels, screened_poisson._PlaneSolver

    def doubled(launcher: Callable, twin: Callable) -> Callable:
        def both(*arguments: object) -> None:
            launcher(*arguments)
            with _disable_current_modes():
                twin(*arguments)

        return both

    def kernels(operator: Operator, *tensors: torch.Tensor | None) -> object:
        if operator.cuda is None or tensors[0].dtype == torch.float64:
            return None
        gpu = operator.cuda()
        if operator.cpu is None:  # The classes below stand in for these.
            return gpu
        if not (twins := real(operator, *tensors)):
            return None
        found = {name: vars(twins).get(name, value) for name, value in vars(gpu).items()}
        if operator.name == "kmeans":  # Its launches depend on the number of parts.
            found["parts"] = gpu.parts
        for name, value in vars(gpu).items():
            if (
                getattr(value, "__module__", "") == gpu.__name__
                and name[0] != "_"
                and name != "parts"
            ):
                found[name] = doubled(value, found[name]) if name in vars(twins) else value
        return types.SimpleNamespace(**found)

    class Solver(plane):
        """Its kernels have no twins, so the plain solver gives the values."""

        def __init__(self, grid: Grid, like: torch.Tensor, *rest: object) -> None:
            super().__init__(grid, like, *rest)
            with _disable_current_modes():
                self.plain = screened_poisson.Solver(grid, like)

        def solve(self, *numbers: torch.Tensor) -> None:
            with _disable_current_modes():
                self.plain.buffer.copy_(self.buffer)
                self.plain.solve(*numbers)
            super().solve(*numbers)
            with _disable_current_modes():
                self.buffer.copy_(self.plain.buffer)

    class GridLaplacian(matting.GridLaplacian):
        """Likewise."""

        def __init__(self, colors: torch.Tensor, unknown: torch.Tensor, *rest: object) -> None:
            super().__init__(colors, unknown, *rest)
            self.plain = matting.Laplacian(colors, unknown, rest[0])

        def __call__(self, alpha: torch.Tensor, weight: float = 0.0) -> torch.Tensor:
            product = super().__call__(alpha, weight)
            with _disable_current_modes():
                return torch.add(self.plain(alpha), alpha, alpha=weight, out=product)

    with (
        mock.patch.object(matting, "GridLaplacian", GridLaplacian),
        mock.patch.object(kernel, "__call__", lambda _, *arguments: counts.launch(arguments)),
        mock.patch.object(backend, "kernels", kernels),
        mock.patch.object(execution, "is_queued", return_value=True),
        mock.patch.object(screened_poisson, "_PlaneSolver", Solver),
        counts.watching_reads(),
    ):
        call()
    return counts.totals
