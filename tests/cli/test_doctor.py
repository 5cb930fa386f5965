import itertools

import pytest
import torch

from gpuseg.cli import device_benchmark, workloads


def test_doctor_reports_each_check_and_fails_with_one(cli, monkeypatch):
    code, out, _ = cli("doctor --device cpu")
    assert (code, out.count("agrees with plain"), "ms fused" in out) == (0, 18, True)
    monkeypatch.setattr("gpuseg_kernels.graph.cpu.laplacian", lambda *given: given[-1].zero_())
    code, out, _ = cli("doctor --device cpu")
    assert (code, "graph: FAILED" in out) == (1, True)


def test_the_benchmark_passes_every_method_and_layer_on_a_small_picture(cli, monkeypatch):
    monkeypatch.setattr(workloads, "SIZE", (24, 32))
    monkeypatch.setattr("gpuseg.cli.doctor._examine", lambda _: True)
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    code, printed, _ = cli("doctor --benchmark --device cpu")
    assert (code, printed.count("| repeats | skipped |")) == (0, 19), printed


def _drifting():
    counter = itertools.count(1000)
    return lambda: torch.ones(4) * next(counter)


def _leaves_tf32_off():
    torch.set_float32_matmul_precision("highest")
    return torch.ones(4)


@pytest.mark.parametrize(
    ("run", "column", "cause"),
    [
        (lambda: 2 * torch.ones(4), 1, "off by 1"),
        (lambda: torch.full((4,), torch.nan), 1, "off by nan"),
        (lambda: torch.ones(4) * len(torch.get_float32_matmul_precision()), 2, "off by 0.43"),
        (_leaves_tf32_off, 2, "not put back"),
        (_drifting(), 3, "two runs differ"),
        (lambda: 1 / 0, 5, "ZeroDivisionError"),
        (lambda: torch.ones(4), 4, "off by 1"),
    ],
)
def test_the_benchmark_names_each_kind_of_fault(run, column, cause, monkeypatch):
    monkeypatch.setattr(device_benchmark, "captured", lambda run: 0 * run())
    *_, row = device_benchmark.rows(
        {"nn.X": run}, {"nn.X": lambda: torch.ones(4)}, torch.device("cuda")
    )
    assert not row.is_sound
    assert cause in row.cells[column]
    assert not torch.are_deterministic_algorithms_enabled()
    assert torch.get_float32_matmul_precision() == "highest"
