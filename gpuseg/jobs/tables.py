"""The table of a picture's regions."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from gpuseg.ops.tiles import runs
from gpuseg.storage.files import writing

Row = dict[str, object]


def region_table(labels: Tensor, image: Tensor, *, full: bool) -> list[Row]:
    """Each label with its area, and if `full` its box and its mean in the picture's own units.

    Missing data, at −1, is left out.
    """
    # Each label's bin is one higher, so that missing data falls into bin 0.
    fits_int16 = labels.max() < np.iinfo(np.int16).max
    bins = labels.numpy() + (np.int16(1) if fits_int16 else np.int64(1))
    flat_bins = bins.ravel()
    bin_count = int(bins.max()) + 1

    areas = _sums(flat_bins, None, bin_count)
    occupied = [index for index in np.flatnonzero(areas).tolist() if index > 0]
    rows: list[Row] = [{"region": index - 1, "area": int(areas[index])} for index in occupied]
    if not full:
        return rows

    from scipy.ndimage import find_objects

    boxes = find_objects(bins)
    totals = {
        column: _sums(flat_bins, channel.numpy().ravel(), bin_count)
        for column, channel in zip(_mean_columns(len(image)), image, strict=True)
    }
    for index, row in zip(occupied, rows, strict=True):
        row |= _box_columns(boxes[index - 1])
        for column, total in totals.items():
            row[column] = f"{total[index] / areas[index]:.6g}"
    return rows


def _sums(bins: np.ndarray, weights: np.ndarray | None, bin_count: int) -> np.ndarray:
    """`np.bincount` in pieces, since it copies its arguments to 64 bits."""
    total = np.zeros(bin_count)
    for piece in runs(len(bins)):
        total += np.bincount(bins[piece], None if weights is None else weights[piece], bin_count)
    return total


def _mean_columns(channels: int) -> list[str]:
    names = ["red", "green", "blue"] if channels == 3 else range(channels)
    return [f"mean_{name}" for name in names]


def _box_columns(box: tuple[slice, ...]) -> Row:
    extents = dict(zip("xyzt", reversed(box), strict=False))
    starts: Row = {f"{axis}0": extent.start for axis, extent in extents.items()}
    stops: Row = {f"{axis}1": extent.stop for axis, extent in extents.items()}
    return starts | stops


def write_table(path: Path, name: str, rows: list[Row]) -> None:
    """As CSV, with the input's `name` in the first column."""
    write_rows(path, ["file", *rows[0]], [{"file": name, **row} for row in rows])


def write_rows(path: Path, columns: Sequence[str], rows: Sequence[Row]) -> None:
    """As CSV. The names in the column `file` stay text in a spreadsheet."""
    names = {str(row["file"]) for row in rows}
    as_text = {name: "'" + name if _spreadsheets_misread(name) else name for name in names}
    has_semicolon = any(";" in name for name in names)  # Some spreadsheets also split at those.
    text = io.StringIO()
    writer = csv.DictWriter(
        text, columns, quoting=csv.QUOTE_ALL if has_semicolon else csv.QUOTE_MINIMAL
    )
    writer.writeheader()
    writer.writerows(row | {"file": as_text[str(row["file"])]} for row in rows)
    # Without a byte order mark, Excel misreads other scripts.
    encoding = "ascii" if text.getvalue().isascii() else "utf-8-sig"
    with writing(path) as stream:
        stream.write(text.getvalue().encode(encoding, "backslashreplace"))


def read_rows(path: Path) -> tuple[list[str], list[Row]]:
    """The columns and the rows that `write_rows` wrote."""
    with path.open(encoding="utf-8-sig", newline="") as stream:
        reader = csv.DictReader(stream)
        return list(reader.fieldnames or ()), list(map(dict, reader))


def _spreadsheets_misread(name: str) -> bool:
    """Whether it could be taken for a formula, a number or a date."""
    is_like_formula = name.lstrip()[:1] in "=+-@" or name[0] in "\t\r\n"
    has_word_suffix = Path(name).suffix[1:2].isalpha()
    return is_like_formula or not has_word_suffix
