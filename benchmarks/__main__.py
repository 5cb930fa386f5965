"""Run the benchmarks and print their tables as Markdown."""

import argparse
import importlib
import platform
from pathlib import Path

import torch

from benchmarks.measure import Table

SUITES = ("sat", "segsalsa", "cuts", "pfe", "text", "video", "layers")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("only", nargs="*", help=f"of {', '.join(SUITES)}; or one table: sat.speed")
    parser.add_argument("--data", type=Path, required=True, help="see docs/benchmarks.md")
    arguments = parser.parse_args()
    if not arguments.data.is_dir():
        parser.error(f"{arguments.data} is not a folder")
    print(f"{platform.machine()}, {torch.get_num_threads()} threads, PyTorch {torch.__version__}\n")
    for wanted in arguments.only or SUITES:
        suite, _, name = wanted.partition(".")
        if suite not in SUITES:
            parser.error(f"no benchmark is called {suite}")
        for function in importlib.import_module(f"benchmarks.{suite}").TABLES:
            if name in ("", function.__name__):
                table: Table = function(arguments.data)
                print(f"### {' '.join(function.__doc__.split())}\n\n{table}\n", flush=True)


if __name__ == "__main__":
    main()
