"""`gpuseg doctor --benchmark`: what only a real device can show, as a table to paste."""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

import gpuseg
from gpuseg.cli.workloads import Workload

# Iterations that stop by a test, and ties between clusters, magnify a change of rounding this far.
_ALIKE = 0.05
# The same arithmetic must come this close.
_SAME = 0.01
_COLUMNS = "call", "beside plain CPU", "TF32", "deterministic", "graph", "time", "on the CPU"


class Row(NamedTuple):
    cells: tuple[str, ...]
    is_sound: bool = True

    def __str__(self) -> str:
        return f"| {' | '.join(self.cells)} |"


def rows(
    there: Mapping[str, Workload], here: Mapping[str, Workload], device: torch.device
) -> Iterator[Row]:
    """The heading, and a row for each workload on `device`. `here` has the same on the CPU."""
    yield Row(_COLUMNS)
    yield Row(("---",) * len(_COLUMNS))
    for name, run in there.items():
        can_capture = device.type == "cuda" and name.startswith("nn.")
        yield _row(name, run, here[name], device, can_capture)


def _row(name: str, run: Workload, home: Workload, device: torch.device, can_capture: bool) -> Row:
    checks: list[Callable[[], str]] = [
        lambda: _within(run(), gpuseg.use_backend("torch")(home)(), _ALIKE),
        lambda: _within(_under("high", run), _under("highest", run), _SAME),
        lambda: _repeats(run),
        lambda: _within(captured(run), run(), _SAME) if can_capture else "skipped",
        lambda: timed(run),
        lambda: "the same" if device.type == "cpu" else timed(home),
    ]
    cells, is_sound = [f"`{name}`"], True
    for check in checks:
        try:
            cells.append(check())
        except Exception as error:  # Whatever goes wrong is a finding, and the other checks go on.
            cause = " ".join(f"{type(error).__name__}: {error}".replace("|", "/").split())
            cells.append(f"FAILED, {cause[:160]}")
            is_sound = False
    return Row(tuple(cells), is_sound)


def _within(found: Tensor, expected: Tensor, bound: float) -> str:
    """The share of labels that differ, or the relative error of values."""
    found, expected = found.cpu(), expected.cpu()
    if found.is_floating_point():
        error = float((found - expected).norm() / expected.norm().clamp(min=1e-30))
    else:
        error = float((found != expected).float().mean())
    if not error <= bound:
        raise ValueError(f"off by {error:.2g}")
    return f"{error:.1g}"


def _under(precision: str, run: Workload) -> Tensor:
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision(precision)
    try:
        found = run()
        if torch.get_float32_matmul_precision() != precision:
            raise ValueError("the setting was not put back")
        return found
    finally:
        torch.set_float32_matmul_precision(before)


def _repeats(run: Workload) -> str:
    before = torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True)
    try:
        if not torch.equal(run(), run()):
            raise ValueError("two runs differ")
    finally:
        torch.use_deterministic_algorithms(before)
    return "repeats"


def captured(run: Workload) -> Tensor:
    """The result of replaying `run` from a CUDA graph."""
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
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
    taken = []
    for _ in range(3):
        start = time.perf_counter()
        run().flatten()[0].item()  # Waits for the device.
        taken.append(time.perf_counter() - start)
    return f"{min(taken) * 1e3:.1f} ms"
