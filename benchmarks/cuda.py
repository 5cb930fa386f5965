"""What can be known of the CUDA path without a GPU, and its times where there is one."""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import torch

import gpuseg
from benchmarks.counting import per_iteration, whole
from benchmarks.measure import Table, race, times
from benchmarks.solvers import picture, solvers
from gpuseg.cli.workloads import workloads


def _in_process(*arguments: str, interpret: bool) -> dict:
    """Triton reads TRITON_INTERPRET once, when it is imported."""
    environment = os.environ | {"TRITON_INTERPRET": str(int(interpret))}
    return json.loads(subprocess.check_output([sys.executable, "-m", *arguments], env=environment))


def launches(data: Path) -> Table:
    """One iteration on a 3×40×40 picture, plain → fused, counted under Triton's interpreter"""
    table = Table("solver", "launches", "fewer by", "bytes a value", "host reads")
    for name, (plain, fused) in _in_process("benchmarks.cuda", interpret=True).items():
        table.add(
            name,
            f"{plain['launches']:.0f} → {fused['launches']:.0f}",
            times(plain["launches"] / fused["launches"]),
            f"{plain['bytes'] / 4800:.0f} → {fused['bytes'] / 4800:.0f}",
            f"{plain['reads']:.3f} → {fused['reads']:.3f}",
        )
    return table


def calls(data: Path) -> Table:
    """Whole default calls at 481×321, and layers with their backward pass"""
    table = Table("call", "launches", "for a batch of 8", "host reads", "host copies")
    alone, batch = workloads(1), workloads(8)
    for name in alone:
        whole(alone[name])  # Makes the tables of this size, which are kept.
        one, eight = whole(alone[name]), whole(batch[name])
        more = times(eight["launches"] / one["launches"])
        table.add(f"`{name}`", f"{one['launches']:,}", more, one["reads"], one["copies"])
    return table


def registers(data: Path) -> Table:
    """The Triton kernels of each module, as NVIDIA's assembler reports them"""
    reports = _in_process("benchmarks.compiling", interpret=False)
    table = Table("module", "kernels", "most registers, sm_80", "sm_90", "bytes spilled")
    for module in sorted({name.partition(".")[0] for name in reports}):
        own = [report for name, report in reports.items() if name.startswith(f"{module}.")]
        most = (max(report[index]["registers"] for report in own) for index in (0, 1))
        table.add(
            f"`{module}`", len(own), *most, sum(one["spills"] for both in own for one in both)
        )
    return table


def speed(data: Path) -> Table:
    """One iteration on a 3×1024×1024 picture on the GPU"""
    table = Table("solver", "plain", "fused", "speed-up")
    if not torch.cuda.is_available():
        table.add("skipped: there is no CUDA device", "", "", "")
        return table

    def finished(name: str, run: object, steps: int) -> None:
        with gpuseg.use_backend(name):
            run(steps)
        torch.cuda.synchronize()

    for name, run in solvers(picture(1024).cuda()).items():
        taken = race(*(partial(finished, x, run, n) for x in ("torch", "triton") for n in (8, 40)))
        plain, fused = (taken[1] - taken[0]) / 32, (taken[3] - taken[2]) / 32
        table.add(name, f"{plain * 1e3:.2f} ms", f"{fused * 1e3:.2f} ms", times(plain / fused))
    return table


TABLES = (launches, calls, registers, speed)

if __name__ == "__main__":
    runs = solvers(picture(40)).items()
    print(
        json.dumps(
            {name: [per_iteration(run, x) for x in ("torch", "triton")] for name, run in runs}
        )
    )
