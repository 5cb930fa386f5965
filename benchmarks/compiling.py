"""Compile every Triton kernel for real GPUs, with none at hand. It prints JSON.

Run it as a process of its own, with no TRITON_INTERPRET: `python -m benchmarks.compiling`.
"""

import json
import re
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from gpuseg.cli.doctor import probes
from gpuseg.runtime import backend
from gpuseg_kernels.launch.cuda import kernel, plain_arguments

ARCHITECTURES = (80, 90)


def launches() -> dict[kernel, tuple]:
    """Each kernel, with arguments that the probes launch it with. Nothing is run."""
    found = {}
    with (
        mock.patch.object(
            kernel, "__call__", lambda self, _, *values: found.update({self: values})
        ),
        mock.patch.object(backend, "unavailable_reason", return_value=None),
        mock.patch.object(backend, "_passes", return_value=True),
    ):
        for module in probes():
            backend.disagreement(module, "triton", torch.device("cpu"))
    return found


def report(function: kernel, values: tuple, architecture: int) -> dict[str, int]:
    """The size of the cubin, and the registers and spills that NVIDIA's assembler states."""
    # Triton takes the path of a real launch, up to loading the code, under a driver that only
    # names the architecture.
    driver = mock.Mock()
    driver.get_current_device.return_value = architecture
    driver.get_current_target.return_value = GPUTarget("cuda", architecture, 32)
    triton.runtime.driver.set_active(driver)
    code = function.jit.warmup(*plain_arguments(values), grid=(1,), **function.options).asm
    assembler = Path(triton.__file__).parent / "backends/nvidia/bin/ptxas"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "k.ptx").write_text(code["ptx"])
        name = re.search(r"\.target (\w+)", code["ptx"])[1]
        command = [assembler, "-v", f"--gpu-name={name}", "k.ptx"]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    return {
        "cubin": len(code["cubin"]),
        "registers": int(re.search(r"Used (\d+) registers", log)[1]),
        "spills": int(re.search(r"(\d+) bytes spill stores", log)[1]),
    }


if __name__ == "__main__":
    reports = {
        function.name: [report(function, values, number) for number in ARCHITECTURES]
        for function, values in launches().items()
    }
    print(json.dumps(reports))
