import os
import subprocess
import sys

import pytest

KERNEL = """
import numba, torch
from gpuseg_kernels.launch.cpu import kernel

@kernel
def workers(out):
    for i in numba.prange(len(out)):
        out[i] = numba.get_thread_id() + 1

torch.set_num_threads(2)
out = torch.zeros(64)
workers(out)
assert out.unique().tolist() == [1, 2], out
assert torch.get_num_threads() == 2
"""


@pytest.mark.parametrize("user_cache_works", [True, False])
def test_threads_follow_torch_and_an_unwritable_install_does_no_harm(tmp_path, user_cache_works):
    # A file where the folder should be stops even root from writing there.
    (tmp_path / "__pycache__").touch()
    (tmp_path / "program.py").write_text(KERNEL)
    cache = tmp_path / "cache"
    cache.mkdir() if user_cache_works else cache.touch()
    environment = {**os.environ, "NUMBA_NUM_THREADS": "4", "XDG_CACHE_HOME": str(cache)}
    environment.pop("NUMBA_CACHE_DIR", None)
    subprocess.run([sys.executable, tmp_path / "program.py"], check=True, env=environment)
    assert any(tmp_path.rglob("*.nbi")) == user_cache_works


def test_with_numbas_compiler_turned_off_the_kernels_run_as_python():
    program = """
import gpuseg, torch
from gpuseg.runtime.backend import sparing
torch.set_num_threads(2)
with gpuseg.use_backend("torch"):
    plain = gpuseg.smooth(torch.eye(8), tol=0, max_iter=2).image
for name in ("numba", "auto"):
    with gpuseg.use_backend(name), sparing(60):
        torch.testing.assert_close(gpuseg.smooth(torch.eye(8), tol=0, max_iter=2).image, plain)
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-c", program], check=True, env=environment)
