"""Launching CPU kernels, and their cache."""

import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpuseg
import gpuseg_kernels
from gpuseg_kernels.cg import cpu as cg
from gpuseg_kernels.launch import cache, library, threads
from gpuseg_kernels.launch.cpu import tasks_of
from gpuseg_kernels.launch.machine_code import ObjectCode
from tests.scenes import rand

CODE = ObjectCode(b"\x7fELF\n\x00 any bytes", {"dot": "symbol"}, ["sqrt"])
UNIT = cache.Unit("cg", "float32")


def dot(first, second):
    sums = first.new_zeros(*first.shape[:2], cg.parts(first.shape[2]))
    cg.dot(first, second, sums)
    return sums.sum(2)


@given(st.integers(0, 200), st.integers(1, 40))
def test_the_threads_do_every_task_once(tasks, count):
    done = [task for number in range(count) for task in tasks_of((number, count), tasks)]
    assert done == list(range(tasks))


@pytest.mark.parametrize("has_openmp", [True, False])
def test_any_number_of_threads_gives_the_same_bits(has_openmp, threads, monkeypatch):
    first, second = rand(2, 3, 50_000), rand(2, 3, 50_000, seed=1)
    alone = dot(first, second)
    torch.testing.assert_close(alone, (first * second).sum(2))
    if not has_openmp:
        monkeypatch.setattr("gpuseg_kernels.launch.threads.openmp", lambda: None)
    for count in (2, 5):
        threads(count)
        assert cg.dot.thread_count(first.numel()) == count
        assert torch.equal(dot(first, second), alone)
        assert torch.get_num_threads() == count


def test_small_work_wakes_no_thread(threads):
    threads(4)
    assert cg.dot.thread_count(10_000) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="only there is OpenMP's library known")
def test_the_kernels_run_on_pytorchs_own_threads():
    assert threads.openmp() is not None


@pytest.mark.parametrize(
    "wrong",
    [rand(1, 2, 8).double(), rand(2, 8), rand(1, 2, 16)[..., ::2], rand(1, 2, 8).to("meta")],
)
def test_a_tensor_that_is_not_as_declared_is_refused(wrong):
    with pytest.raises(TypeError, match=r"cg\.dot takes a contiguous CPU tensor"):
        dot(rand(1, 2, 8), wrong)


@given(st.data())
def test_damaged_object_code_is_not_read(data):
    stream = io.BytesIO()
    CODE.write(stream)
    whole = stream.getvalue()
    place = data.draw(st.integers(0, len(whole) - 1))
    flipped = whole[:place] + bytes([whole[place] ^ 0x41]) + whole[place + 1 :]
    assert ObjectCode.read(io.BytesIO(whole)) == CODE
    assert ObjectCode.read(io.BytesIO(whole[:place])) is None
    assert ObjectCode.read(io.BytesIO(flipped)) is None


def test_the_first_folder_that_can_be_written_takes_the_kernels(tmp_path, monkeypatch):
    # A file where the folder should be stops even root from writing there.
    (tmp_path / "install").touch()
    monkeypatch.setattr(cache, "folders", lambda: [tmp_path / "install/x", tmp_path / "user"])
    assert cache.read(UNIT) is None
    cache.write(UNIT, CODE)
    assert cache.read(UNIT) == CODE
    assert [path.suffix for path in (tmp_path / "user").iterdir()] == [".kernels"]


def test_a_cache_serves_a_copy_of_the_install_with_other_file_times(tmp_path):
    library.compiled("cg", torch.float32)
    package = Path(gpuseg_kernels.__file__).parent
    shutil.copytree(package, tmp_path / "gpuseg_kernels", copy_function=shutil.copyfile)
    program = """
import sys
from gpuseg_kernels.launch import cache, machine_code
assert cache.__file__.startswith(sys.argv[1])
assert "dot" in machine_code.load(cache.read(cache.Unit("cg", "float32")))
"""
    subprocess.run([sys.executable, "-c", program, tmp_path], check=True, cwd=tmp_path)
    with open(tmp_path / "gpuseg_kernels/cg/cpu.py", "a") as source:
        source.write("# An edit.\n")
    edited = subprocess.run([sys.executable, "-c", program, tmp_path], cwd=tmp_path, stderr=-1)
    assert b"NoneType" in edited.stderr


@pytest.mark.parametrize("operator", cache.operators())
def test_compiled_kernels_load_without_numba(operator):
    """Its import would add half a second to a first call. A kernel that can raise needs it."""
    if not (code := cache.read(cache.Unit(operator, "float32"))):
        pytest.skip("`gpuseg compile` has not been run")
    assert [name for name in code.imports if name.startswith("numba_")] == []


def test_with_numbas_compiler_turned_off_the_kernels_run_as_python(monkeypatch):
    with gpuseg.use_backend("torch"):
        plain = gpuseg.smooth(torch.eye(8), tol=0, max_iter=2).image
    monkeypatch.setitem(os.environ, "NUMBA_DISABLE_JIT", "1")
    monkeypatch.setattr(library, "compiled", None)
    for name in ("numba", "auto"):
        with gpuseg.use_backend(name):
            found = gpuseg.smooth(torch.eye(8), tol=0, max_iter=2).image
        torch.testing.assert_close(found, plain, atol=1e-3, rtol=0)
