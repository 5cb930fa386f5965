"""Run the benchmarks, and print their tables as Markdown or write them into docs/benchmarks.md."""

import argparse
import importlib
import time
from pathlib import Path

import torch

from benchmarks import page
from benchmarks.relocation import relocate
from gpuseg.cli.compile import compile_kernels

SUITES = (
    "sat",
    "segsalsa",
    "instances",
    "cuts",
    "pfe",
    "text",
    "video",
    "fixed_camera",
    "backbones",
    "refine",
    "waiting",
    "processes",
    "paint",
    "robustness",
    "ablation",
    "layers",
    "scribbles",
    "subjects",
    "track",
    "files",
    "cuda",
    "tuning",
)
QUICK = (
    "sat.speed", "sat.whole", "segsalsa.classification", "text.smooth", "text.speed",
    "video.flicker", "layers.cost", "files.formats", "tuning.start",
)  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("only", nargs="*", help=f"of {', '.join(SUITES)}; or one table: sat.speed")
    parser.add_argument("--data", type=Path, required=True, help="see docs/benchmarks.md")
    parser.add_argument("--quick", action="store_true", help="a few tables, in under five minutes")
    parser.add_argument("--write", action="store_true", help="put the tables in docs/benchmarks.md")
    parser.add_argument(
        "--device", choices=("cpu", "cuda"), default="cpu", help="where ours compute"
    )
    arguments = parser.parse_args()
    if not arguments.data.is_dir():
        parser.error(f"{arguments.data} is not a folder")
    tables = {}
    for wanted in arguments.only or (QUICK if arguments.quick else SUITES):
        suite, _, name = wanted.partition(".")
        listed = importlib.import_module(f"benchmarks.{suite}").TABLES if suite in SUITES else ()
        found = {f"{suite}.{x.__name__}": x for x in listed if name in ("", x.__name__)}
        tables |= found or parser.error(f"no benchmark is called {wanted}")
    if arguments.device == "cuda":
        if not torch.cuda.is_available():
            parser.exit(0, "Skipped: there is no CUDA device.\n")
        relocate("cuda")

    compile_kernels(float64=True)  # Or the first calls would run on plain PyTorch.
    hardware = page.hardware(arguments.device)
    print(f"{hardware}\n")
    for name, function in tables.items():
        start, title = time.perf_counter(), " ".join(function.__doc__.split())
        table = str(function(arguments.data.resolve()))
        print(
            f"### {title}\n\n`{name}`, {time.perf_counter() - start:.0f} s\n\n{table}\n", flush=True
        )
        if arguments.write:
            page.write(name, title, table, hardware)


if __name__ == "__main__":
    main()
