"""How near the CPU kernels are to what the machine allows, and how soon the program starts."""

import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import torch

import gpuseg
from benchmarks.counting import per_iteration
from benchmarks.measure import Table, load, ms, race, times
from benchmarks.solvers import picture, solvers

_SIDE, _COUNTED_SIDE = 1400, 350


def _on_threads(count: int, run: object, *arguments: object) -> None:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            run(*arguments)
    finally:
        torch.set_num_threads(before)


def floors(data: Path) -> Table:
    """One fused iteration on 3×1400×1400, beside the time that copying its bytes would take"""
    source, target = torch.rand(2, 1 << 26)
    table = Table(
        "solver", "bytes a value", "floor", "time", "against the floor", "2 threads against 1"
    )
    small = solvers(picture(_COUNTED_SIDE))
    for name, run in solvers(picture(_SIDE)).items():
        moved = per_iteration(small[name], "numba", queued=False)["bytes"] / (3 * _COUNTED_SIDE**2)
        turns = (partial(_on_threads, count, run, steps) for count in (2, 1) for steps in (2, 18))
        copy, *taken = race(partial(target.copy_, source), *turns, rounds=3)
        floor = moved * 3 * _SIDE**2 * copy / (2 * source.nbytes)
        two, one = (taken[1] - taken[0]) / 16, (taken[3] - taken[2]) / 16
        table.add(
            name,
            round(moved),
            f"{floor * 1e3:.1f} ms",
            f"{two * 1e3:.1f} ms",
            times(two / floor),
            times(one / two),
        )
    return table


def threads(data: Path) -> Table:
    """Whole calls on a photograph of 2.5 megapixels"""
    image = torch.from_numpy(load(data / "aitv/house.jpg")).permute(2, 0, 1).repeat(1, 4, 4)
    table = Table("call", "1 thread", "2 threads", "speed-up")
    for name, call in (
        ("`smooth`", partial(gpuseg.smooth, image)),
        ("`sat`, k=5", partial(gpuseg.sat, image, 5)),
        ("`foreground`", partial(gpuseg.foreground, image)),
        ("a matrix product, for comparison", partial(torch.mm, *torch.rand(2, 4000, 4000))),
    ):
        one, two = race(*(partial(_on_threads, count, call) for count in (1, 2)), rounds=6)
        table.add(name, ms(one), ms(two), times(one / two))
    return table


def start(data: Path) -> Table:
    """The whole process, once the kernels are compiled"""
    with tempfile.TemporaryDirectory() as folder:
        commands = (
            ["-c", "import torch"],
            ["-m", "gpuseg", "segment", data / "aitv/house.jpg", "-o", Path(folder, "a.png")],
        )
        runs = (
            partial(subprocess.run, [sys.executable, *x], check=True, capture_output=True)
            for x in commands
        )
        bare, whole = race(*runs, rounds=4)
    table = Table('`python -c "import torch"`', "`gpuseg segment` on a photograph", "difference")
    table.add(ms(bare), ms(whole), ms(whole - bare))
    return table


TABLES = (floors, threads, start)
