"""The table of a picture's regions."""

import csv
import io
from pathlib import Path

import numpy as np
from torch import Tensor

from gpuseg.ops.tiles import runs
from gpuseg.storage.files import writing

Row = dict[str, object]


def region_table(labels: Tensor, image: Tensor, *, full: bool) -> list[Row]:
    """Each label with its area, and if `full` its box and its mean in the picture's own units.

    Gaps, at −1, are left out.
    """
    # Counted from 1, so that the gaps have a bin to fall into.
    numbers = labels.numpy() + (np.int16(1) if labels.max() < 2**15 - 1 else np.int64(1))
    flat, count = numbers.ravel(), int(numbers.max()) + 1

    def sums(channel: Tensor | None) -> np.ndarray:
        values = None if channel is None else channel.numpy().ravel()
        parts = (
            np.bincount(flat[x], None if values is None else values[x], count)
            for x in runs(len(flat))
        )
        return sum(parts, np.zeros(count))

    areas = sums(None)
    rows: dict[int, Row] = {
        x: {"region": x - 1, "area": int(areas[x])} for x in np.flatnonzero(areas).tolist() if x
    }
    if full:
        from scipy.ndimage import find_objects

        names = ["red", "green", "blue"] if len(image) == 3 else range(len(image))
        totals = {f"mean_{name}": sums(channel) for name, channel in zip(names, image, strict=True)}
        boxes = find_objects(numbers)
        for number, row in rows.items():
            box = list(zip("xyzt", reversed(boxes[number - 1]), strict=False))
            row |= {f"{axis}0": part.start for axis, part in box}
            row |= {f"{axis}1": part.stop for axis, part in box}
            row |= {name: f"{total[number] / areas[number]:.6g}" for name, total in totals.items()}
    return list(rows.values())


def write_table(path: Path, name: str, rows: list[Row]) -> None:
    """As CSV. An apostrophe keeps a name from being read as a formula, a number or a date."""
    if name.lstrip()[:1] in "=+-@" or name[0] in "\t\r\n" or not Path(name).suffix[1:2].isalpha():
        name = "'" + name
    text = io.StringIO()
    # Quoted, since some spreadsheets also split at semicolons.
    writer = csv.DictWriter(
        text, ["file", *rows[0]], quoting=csv.QUOTE_ALL if ";" in name else csv.QUOTE_MINIMAL
    )
    writer.writeheader()
    writer.writerows({"file": name, **row} for row in rows)
    with writing(path) as stream:
        # Without the mark, Excel misreads other scripts.
        stream.write(
            text.getvalue().encode("ascii" if name.isascii() else "utf-8-sig", "backslashreplace")
        )
