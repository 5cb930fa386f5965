"""Read a scribble file for a command, and say what was found in it."""

from pathlib import Path
from typing import TYPE_CHECKING

from gpuseg.cli import console
from gpuseg.cli.targets import split_variable

if TYPE_CHECKING:
    from torch import Tensor

    from gpuseg.io import Scribbles


def read_marks(argument: Path, image: "Tensor") -> "Scribbles":
    from gpuseg.io import read_scribbles

    path, variable = split_variable(argument)
    return read_scribbles(path, image=image, variable=variable)


def report_colors(names: dict[int, str], scribbles: "Scribbles") -> dict[str, object]:
    """Print which colour became which class, and return the same as facts."""
    codes = {names[value]: "#" + bytes(color).hex() for value, color in scribbles.colors.items()}
    if codes:
        console.say(", ".join(f"{code} is {name}" for name, code in codes.items()))
    return {"colors": codes} if codes else {}
