"""`gpuseg doctor --benchmark`: what only a real device can show, as a table to paste."""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

import gpuseg
from gpuseg.cli.workloads import Workload

# The errors that pass. Stopping tests and nearly equal clusters magnify a change of rounding.
_ACROSS_DEVICES = 0.05
# With the same arithmetic, results must be closer.
_ON_ONE_DEVICE = 0.01
_COLUMNS = "call", "beside plain CPU", "TF32", "deterministic", "graph", "time", "on the CPU"


class Row(NamedTuple):
    cells: tuple[str, ...]
    is_sound: bool = True

    def __str__(self) -> str:
        return f"| {' | '.join(self.cells)} |"


def rows(
    on_device: Mapping[str, Workload], on_cpu: Mapping[str, Workload], device: torch.device
) -> Iterator[Row]:
    """The heading, and a row for each workload."""
    yield Row(_COLUMNS)
    yield Row(("---",) * len(_COLUMNS))
    for name, run in on_device.items():
        can_capture = device.type == "cuda" and name.startswith("nn.")
        yield _row(name, run, on_cpu[name], device, can_capture)


def _row(
    name: str, run: Workload, run_on_cpu: Workload, device: torch.device, can_capture: bool
) -> Row:
    checks: list[Callable[[], str]] = [
        lambda: _check_close(run(), gpuseg.use_backend("torch")(run_on_cpu)(), _ACROSS_DEVICES),
        lambda: _check_close(
            _at_precision("high", run), _at_precision("highest", run), _ON_ONE_DEVICE
        ),
        lambda: _check_determinism(run),
        lambda: _check_close(captured(run), run(), _ON_ONE_DEVICE) if can_capture else "skipped",
        lambda: timed(run),
        lambda: "the same" if device.type == "cpu" else timed(run_on_cpu),
    ]
    cells = [f"`{name}`"]
    is_sound = True
    for check in checks:
        try:
            cells.append(check())
        except Exception as error:  # Whatever goes wrong is a finding, and the other checks go on.
            cause = " ".join(f"{type(error).__name__}: {error}".replace("|", "/").split())
            cells.append(f"FAILED, {cause[:160]}")
            is_sound = False
    return Row(tuple(cells), is_sound)


def _check_close(found: Tensor, expected: Tensor, bound: float) -> str:
    """The share of labels that differ, or the relative error of values."""
    found = found.cpu()
    expected = expected.cpu()
    if found.is_floating_point():
        error = float((found - expected).norm() / expected.norm().clamp(min=1e-30))
    else:
        error = float((found != expected).float().mean())
    if not error <= bound:  # Also for NaN.
        raise ValueError(f"off by {error:.2g}")
    return f"{error:.1g}"


def _at_precision(precision: str, run: Workload) -> Tensor:
    previous = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision(precision)
    try:
        found = run()
        if torch.get_float32_matmul_precision() != precision:
            raise ValueError("the setting was not put back")
        return found
    finally:
        torch.set_float32_matmul_precision(previous)


def _check_determinism(run: Workload) -> str:
    previous = torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True)
    try:
        if not torch.equal(run(), run()):
            raise ValueError("two runs differ")
    finally:
        torch.use_deterministic_algorithms(previous)
    return "repeats"


def captured(run: Workload) -> Tensor:
    """The result of replaying `run` from a CUDA graph."""
    stream = torch.cuda.Stream()
    graph = torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        run()
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph, stream=stream):
        found = run()
    found.fill_(torch.nan)
    graph.replay()
    return found.clone()


def timed(run: Workload) -> str:
    """The best time of three runs."""
    durations = []
    for _ in range(3):
        start = time.perf_counter()
        run().flatten()[0].item()  # Waits for the device.
        durations.append(time.perf_counter() - start)
    return f"{min(durations) * 1e3:.1f} ms"
