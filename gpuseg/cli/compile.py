"""`gpuseg compile`."""

import time
from typing import Annotated

import typer

from gpuseg.cli import console


def compile_kernels(
    float64: Annotated[
        bool, typer.Option("--float64", help="Also compile them for float64 pictures.")
    ] = False,
) -> None:
    """Compile the CPU kernels into the cache now, as for a container's image."""
    from gpuseg_kernels.launch import background, cache

    start = time.perf_counter()
    dtypes = ["float32", "float64"] if float64 else ["float32"]
    units = [cache.Unit(operator, dtype) for dtype in dtypes for operator in cache.operators()]
    missing = [unit for unit in units if cache.read(unit) is None]
    with console.progress() as bar:
        for unit in background.compile_together(missing):
            if cache.read(unit) is None:
                folders = " or ".join(map(str, cache.folders()))
                raise OSError(f"cannot write to {folders}; name another in NUMBA_CACHE_DIR")
            bar.finished_one(len(missing))
    console.inform(f"The kernels are compiled, after {time.perf_counter() - start:.0f} s")
