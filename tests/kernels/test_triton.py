"""What can be shown of the CUDA path with no GPU."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import gpuseg
from benchmarks.counting import per_iteration
from benchmarks.solvers import picture, solvers
from gpuseg.runtime import backend
from gpuseg_kernels.aitv import AITV
from tests.contract.methods import assert_alike
from tests.scenes import photo

pytest.importorskip("triton")

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    "solve",
    [
        lambda image: gpuseg.sat(image, 2, restarts=1, tol=0, max_iter=3).labels,
        lambda image: gpuseg.segsalsa(image, guide=image, tol=0, max_iter=3).field,
    ],
    ids=["sat", "segsalsa"],
)
def test_whole_solvers_run_on_the_kernels(solve, device):
    image = photo(9, 11).to(device)
    with gpuseg.use_backend("triton"):
        fused = solve(image)
    with gpuseg.use_backend("torch"):
        assert_alike(fused, solve(image))


def test_every_kernel_compiles_for_two_architectures_and_spills_nothing():
    printed = subprocess.check_output(
        [sys.executable, "-m", "benchmarks.compiling"],
        env=os.environ | {"TRITON_INTERPRET": "0"},
        cwd=ROOT,
    )
    reports = json.loads(printed)
    written = {
        f"{path.parent.name}.{name}"
        for path in (ROOT / "kernels/gpuseg_kernels").glob("*/cuda.py")
        for name in re.findall(r"@(?:kernel|lone)\ndef _(\w+)", path.read_text("utf-8"))
    }
    assert reports.keys() == written
    for both in reports.values():
        assert [(one["cubin"] > 0, one["spills"]) for one in both] == [(True, 0)] * 2


@pytest.mark.parametrize("solver", ["AITV", "SegSALSA"])
def test_a_fused_iteration_has_a_fifth_of_the_launches_and_few_reads(solver, device):
    run = solvers(picture(4).to(device))[solver]
    plain, fused = per_iteration(run, "torch"), per_iteration(run, "triton")
    assert plain["launches"] >= 5 * fused["launches"]
    assert plain["reads"] == fused["reads"] == 1 / 8


@pytest.mark.parametrize("fault", [lambda *_: 1 / 0, lambda *arguments: arguments[-1].fill_(7)])
def test_a_kernel_that_fails_or_differs_is_dropped_with_one_warning(fault, device, monkeypatch):
    monkeypatch.setattr(backend, "_sound", {})
    monkeypatch.setattr("gpuseg_kernels.graph.cuda.laplacian", fault)
    graph = gpuseg.graph.PixelGraph(torch.ones(1, 1, 1, 3, device=device), [(0, 1)])
    signal = torch.tensor([[[[0.0, 1.0, 4.0]]]], device=device)
    with gpuseg.use_backend("triton"):
        with pytest.warns(UserWarning, match="graph kernels failed"):
            first = graph.laplacian(signal)
        assert graph.laplacian(signal).flatten().tolist() == first.flatten().tolist() == [-1, -2, 3]


def test_without_triton_or_its_interpreter_the_cause_is_named(monkeypatch):
    monkeypatch.setenv("TRITON_INTERPRET", "0")
    with backend.use_backend("triton"), pytest.raises(gpuseg.InputError, match="TRITON_INTERPRET"):
        backend.kernels(AITV, torch.ones(1))
    monkeypatch.setattr(backend, "_has_triton", lambda: False)
    assert "needs Triton" in backend.unavailable_reason("triton", torch.device("cuda"))


def test_the_cpu_path_never_imports_triton():
    program = "import sys, gpuseg, torch; sys.modules['triton'] = None; gpuseg.sat(torch.eye(9), 2)"
    program += "; assert 'torch._dynamo' not in sys.modules"
    subprocess.run(
        [sys.executable, "-c", program], check=True, env=os.environ | {"OMP_NUM_THREADS": "1"}
    )
