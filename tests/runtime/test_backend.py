import subprocess
import sys
import threading

import pytest
import torch

import gpuseg
from gpuseg.runtime.backend import kernels
from gpuseg.runtime.precision import full_precision
from gpuseg_kernels.aitv import AITV


def test_auto_takes_the_kernels_unless_a_gradient_is_needed():
    learned = torch.ones(2, requires_grad=True)
    assert kernels(AITV, torch.ones(2)).__name__ == "gpuseg_kernels.aitv.cpu"
    assert kernels(AITV, torch.ones(2), learned) is None
    with torch.no_grad():
        assert kernels(AITV, learned)


def test_the_block_overrides_the_environment_and_is_undone(monkeypatch):
    monkeypatch.setenv("GPUSEG_BACKEND", "torch")
    with gpuseg.use_backend("numba"):
        assert kernels(AITV, torch.ones(2))
    assert kernels(AITV, torch.ones(2)) is None


def test_a_forced_back_end_does_not_drop_gradients_in_silence():
    with gpuseg.use_backend("numba"), pytest.raises(gpuseg.InputError, match="no gradients"):
        gpuseg.smooth(torch.ones(4, 4, requires_grad=True))


def test_a_misspelt_back_end_is_named(monkeypatch):
    monkeypatch.setenv("GPUSEG_BACKEND", "nmba")
    with pytest.raises(gpuseg.InputError, match=r"GPUSEG_BACKEND.*nmba"):
        gpuseg.smooth(torch.ones(4, 4))


def test_import_and_help_do_not_load_torch():
    program = (
        "import sys, gpuseg; from gpuseg.cli.main import run; "
        "assert run(['--help']) == run(['segment', '--help']) == 0; "
        "assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)


def test_tf32_is_off_inside_a_method_and_back_after_an_error_or_another_thread():
    products, seen = torch.backends.cuda.matmul, []

    @full_precision
    def method(other=None):
        if other:
            other.start()
            other.join()
        seen.append(products.fp32_precision)
        if other:
            raise gpuseg.InputError

    torch.set_float32_matmul_precision("high")
    try:
        with pytest.raises(gpuseg.InputError):
            method(threading.Thread(target=method))
        assert (seen, torch.get_float32_matmul_precision()) == (["ieee"] * 2, "high")
    finally:
        torch.set_float32_matmul_precision("highest")
