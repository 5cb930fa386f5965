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
