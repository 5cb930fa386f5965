"""No call waits for the compiler. Most of these run in new processes, with caches of their own."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import gpuseg
from gpuseg.runtime import calls
from gpuseg.runtime.backend import kernels
from gpuseg.runtime.precision import full_precision
from gpuseg_kernels.aitv import AITV
from gpuseg_kernels.launch import library
from tests.conftest import NEVER_WAITING
from tests.scenes import photo, rand

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="they look into /proc")

# The smallest operator, and no PyTorch, so that each process starts and ends in seconds.
ORDERING = """
import sys, time
from gpuseg_kernels.launch import background, cache
unit = cache.Unit("color", "float32")
started = []
sys.addaudithook(lambda event, _: event == "subprocess.Popen" and started.append(event))

def compiler():
    while not background._orders.compiler:
        time.sleep(0.01)
    return background._orders.compiler._process

def wait():
    while background.is_working():
        time.sleep(0.05)
"""


@pytest.fixture
def python(tmp_path):
    """Starts a program with an empty cache, and ends it with the test."""
    started = []

    def start(program, **variables):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | variables
        command = [sys.executable, "-c", program]
        started.append(subprocess.Popen(command, env=environment, stdout=-1, text=True))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
        process.stdout.close()


def output_of(process):
    output = process.communicate(timeout=240)[0]
    assert process.returncode == 0
    return output.split()


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except OSError:
        return True


def test_a_first_call_is_plain_and_a_later_one_takes_the_kernels_without_importing_numba(python):
    program = """
import gpuseg, sys, time, torch
from gpuseg.ops.color import convert
from gpuseg_kernels.launch import background
image = torch.rand(1, 3, 40, 40)
with gpuseg.use_backend("torch"):
    plain = convert(image, "lab")
assert not background.is_working()
assert torch.equal(convert(image, "lab"), plain)
assert background.is_working()
while background.is_working():
    time.sleep(0.05)
later = convert(image, "lab")
with gpuseg.use_backend("numba"):
    assert torch.equal(convert(image, "lab"), later)
assert not torch.equal(later, plain) and torch.allclose(later, plain, atol=1e-4)
print("numba" in sys.modules)
"""
    assert output_of(python(program)) == ["False"]


@pytest.mark.parametrize("how", ["named", "deterministic"])
def test_a_named_back_end_and_deterministic_mode_wait_and_start_no_process(how, monkeypatch):
    monkeypatch.setattr(calls, "has_kernels", NEVER_WAITING)
    monkeypatch.setattr(library, "is_ready", None)
    if how == "named":
        monkeypatch.setenv("GPUSEG_BACKEND", "numba")
    torch.use_deterministic_algorithms(how == "deterministic")
    try:
        assert kernels(AITV, rand(2)) is not None
    finally:
        torch.use_deterministic_algorithms(False)


def test_many_workers_start_one_compiler_between_them(python):
    program = (
        ORDERING + "background.order(unit); wait(); print(len(started), len(cache.read(unit)))"
    )
    workers = [python(program) for _ in range(4)]
    assert sorted(output_of(worker)[0] for worker in workers) == ["0", "0", "0", "1"]


def test_the_compiler_has_a_low_priority_and_ends_with_a_killed_parent_that_has_forked(python):
    program = f"""{ORDERING}
import os
background.order(cache.Unit("graph", "float32"))
pid = compiler().pid
time.sleep(0.2)
if not (child := os.fork()):
    time.sleep(100)
    os._exit(0)
print(pid, child, os.getpriority(0, pid) - os.getpriority(0, 0), flush=True)
time.sleep(100)
"""
    parent = python(program)
    compiler, child, lowered = map(int, parent.stdout.readline().split())
    try:
        assert lowered > 0 or os.getpriority(os.PRIO_PROCESS, 0) == 19
        parent.kill()
        deadline = time.monotonic() + 60
        while not has_ended(compiler) and time.monotonic() < deadline:
            time.sleep(0.05)
        assert has_ended(compiler)
        assert not has_ended(child)
    finally:
        os.kill(child, 9)


def test_after_the_compiler_is_killed_the_next_order_starts_another(python):
    program = f"""{ORDERING}
background.order(unit); compiler().kill(); wait()
assert cache.read(unit) is None
background.order(unit); wait()
print(len(started), cache.read(unit) == background.result(unit))
"""
    assert output_of(python(program)) == ["2", "True"]


def test_a_compiler_that_cannot_start_is_not_tried_for_ever(python):
    program = f"""{ORDERING}
sys.executable = "/no/such/python"
for _ in range(5):
    background.order(unit); wait()
print(len(started), background.result(unit))
"""
    assert output_of(python(program)) == ["2", "None"]


@pytest.mark.parametrize("disk", ["read-only", "full"])
def test_a_daemonic_worker_gets_its_kernels_though_the_disk_takes_none(disk, python, tmp_path):
    program = f"""{ORDERING}
import multiprocessing, resource
if {disk == "full"}:
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))

def work():
    background.order(unit); wait()
    print(*background.result(unit).entries, cache.read(unit), flush=True)

worker = multiprocessing.get_context("fork").Process(target=work, daemon=True)
worker.start(); worker.join()
"""
    if disk == "read-only":
        (tmp_path / "cache").touch()
    assert output_of(python(program, PYTHONDONTWRITEBYTECODE="1")) == ["lab", "None"]
    assert not list(tmp_path.rglob("*.partial"))


@pytest.fixture
def compiler(monkeypatch):
    """Stands in for it: the kernels are missing until `is_done` is set."""

    class Compiler:
        is_done = False

    monkeypatch.setattr(calls, "has_kernels", NEVER_WAITING)
    monkeypatch.setattr(calls, "_missing_under_hooks", set())
    monkeypatch.setattr(library, "is_ready", lambda *_: Compiler.is_done)
    return Compiler


def test_kernels_that_arrive_during_a_call_serve_the_next(compiler):
    @full_precision
    def call():
        before = kernels(AITV, rand(2))
        compiler.is_done = True
        return before is not None, full_precision(kernels)(AITV, rand(2)) is not None

    assert [call(), call()] == [(False, False), (True, True)]


def test_kernels_that_arrive_before_a_checkpoints_backward_pass_do_not_break_it(compiler):
    image, layer = rand(1, 2, 9, 11).requires_grad_(), gpuseg.nn.Smooth(2)
    (expected,) = torch.autograd.grad(layer(image).square().sum(), image)
    output = checkpoint(layer, image, use_reentrant=False)
    compiler.is_done = True
    assert torch.equal(torch.autograd.grad(output.square().sum(), image)[0], expected)


def test_a_stream_takes_the_kernels_that_arrive_while_it_runs(compiler, monkeypatch):
    launched, compiled = set(), library.compiled
    monkeypatch.setattr(library, "compiled", lambda *unit: launched.add(unit[0]) or compiled(*unit))
    frames = (photo(noise=0.1, seed=seed) for seed in range(40))
    stream = iter(gpuseg.video.segment(frames, 2))
    next(stream)
    assert not launched
    compiler.is_done = True
    assert len(list(stream)) == 39
    assert {"aitv", "kmeans"} <= launched
