"""The `gpuseg` program."""

import gc
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import typer

from gpuseg.cli import (
    classify,
    count,
    cutout,
    demo,
    doctor,
    evaluate,
    paint,
    refine,
    segment,
    text,
    video,
)
from gpuseg.cli.compile import compile_kernels
from gpuseg.cli.console import complain, plain_messages
from gpuseg.core.errors import CallError, InputError, describe

app = typer.Typer(
    help="Image segmentation by optimisation.",
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    segment.segment,
    classify.classify,
    count.count,
    cutout.cutout,
    paint.paint,
    refine.refine,
    text.text,
    video.video,
    evaluate.evaluate,
    demo.demo,
    doctor.doctor,
):
    app.command()(command)
app.command("compile")(compile_kernels)


def run(arguments: Sequence[str]) -> int:
    """Run a command. Returns 0 if all was done, 1 if some input failed, and 2 for a wrong call."""
    words = list(arguments) or ["--help"]
    try:
        command = typer.main.get_command(app)
        with plain_messages():
            return command.main(words, "gpuseg", standalone_mode=False) or 0
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except (InputError, OSError, ImportError) as error:
        complain(describe(error))
        return 2 if isinstance(error, CallError) else 1
    except Exception as error:
        # Typer exports no base class for usage errors, and which one it uses varies by release.
        if not hasattr(error, "format_message"):
            raise
        complain(error.format_message())
        return 2


def _ask_for_huge_pages() -> None:
    """As NumPy does by default. Without them, page faults take a fifth of a large picture's time."""
    if Path("/sys/kernel/mm/transparent_hugepage").is_dir():
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")


def main() -> None:
    # Importing PyTorch and Numba makes a million objects that live to the end. Searching them for
    # garbage, on the way up and again at exit, costs a second. `console.Bar` ends the pause.
    gc.disable()
    _ask_for_huge_pages()
    code = run(sys.argv[1:])
    gc.freeze()
    sys.exit(code)
