"""`gpuseg evaluate`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gpuseg.cli import console
from gpuseg.core.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

_SUFFIXES = (
    ".png",
    ".tif",
    ".tiff",
    ".npy",
    ".mat",
    ".npz",
    ".bmp",
    ".gif",
    ".nii",
    ".gz",
    ".jpg",
    ".jpeg",
    ".webp",
)


def evaluate(
    prediction: Annotated[
        Path,
        typer.Argument(metavar="PREDICTION", help="Labels or a contour map, or a folder of them."),
    ],
    truth: Annotated[
        Path,
        typer.Argument(
            metavar="TRUTH", help="Labels or BSDS .mat, or a folder with the same stems."
        ),
    ],
    thresholds: Annotated[
        int, typer.Option(min=1, help="How many levels to cut a contour map at.")
    ] = 25,
    boundaries: Annotated[bool, typer.Option(help="Include boundary F, the slow measure.")] = True,
    ignore: Annotated[
        int | None,
        typer.Option(
            metavar="VALUE",
            help="The truth's value for pixels that do not count; -1 for none.  "
            "[default: 255, where the other labels are a few small numbers]",
        ),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the scores as one line of JSON.")
    ] = False,
) -> None:
    """Score segmentations as the Berkeley benchmark does."""
    pairs = _pairs(prediction, truth)
    from gpuseg import metrics

    failed = []

    def pictures() -> Iterator[tuple[list["Tensor"], list["Tensor"]]]:
        for found, wanted in console.counted(pairs):
            try:
                if wanted is None:
                    raise InputError(f"{found} has no truth of the same stem in {truth}")
                yield _read(found, wanted, thresholds, ignore)
            except InputError as error:
                failed.append(found)
                console.complain(str(error))

    scores = metrics.evaluate(pictures(), boundaries=boundaries)
    if as_json:
        facts = {name: {"ods": score.ods, "ois": score.ois} for name, score in scores.items()}
        console.print_facts({"pictures": len(pairs) - len(failed), **facts})
    else:
        print(f"{f'{len(pairs) - len(failed)} scored':26}{'ODS':>8}{'OIS':>8}")
        for name, score in scores.items():
            print(f"{name:26}{score.ods:8.4f}{score.ois:8.4f}")
    if failed:
        raise typer.Exit(1)


def _read(
    path: Path, truth_path: Path, count: int, ignore: int | None
) -> tuple[list["Tensor"], list["Tensor"]]:
    """The prediction at each scale, and each person's truth."""
    from gpuseg.io.ground_truth import read_prediction, read_truths, without_void
    from gpuseg.ops.ucm import regions_of

    found, raster = read_prediction(path)
    truths = [without_void(x, ignore, truth_path) for x in read_truths(truth_path, like=raster)]
    size = tuple(truths[0].shape)
    levels = [step / (count + 1) for step in range(1, count + 1)]
    if isinstance(found, list):
        scales = found
    elif found.shape == tuple(2 * side + 1 for side in size):
        scales = [regions_of(found, level) for level in levels]
    else:
        scales = [found >= level for level in levels]
    if any(labels.shape != size for labels in scales):
        raise InputError(f"{path} has size {tuple(scales[0].shape)}, and its truth {size}")
    if not ((scales[0] != -1) & (truths[0] != -1)).any():
        raise InputError(f"{path} and its truth have no valid pixel in common")
    return scales, truths


def _stem(path: Path) -> Path:
    return (path.with_suffix("") if path.suffix.lower() == ".gz" else path).with_suffix("")


def _pairs(prediction: Path, truth: Path) -> list[tuple[Path, Path | None]]:
    def by_stem(folder: Path) -> list[tuple[Path, Path]]:
        files = (path for path in sorted(folder.rglob("*")) if path.suffix.lower() in _SUFFIXES)
        return [(_stem(path.relative_to(folder)), path) for path in files]

    if not truth.is_dir():
        if prediction.is_dir():
            raise typer.BadParameter("a folder of predictions needs a folder of truths")
        return [(prediction, truth)]
    truths = dict(by_stem(truth))
    if not prediction.is_dir():
        return [(prediction, truths.get(_stem(Path(prediction.name))))]
    found = dict(by_stem(prediction))
    # What `segment` writes beside the labels is no prediction of its own, but its map is the fuller one.
    pairs = [
        (found.get(stem.with_name(f"{stem.name}.ucm"), path), truths.get(stem))
        for stem, path in found.items()
        if stem.suffix not in (".preview", ".ucm")
    ]
    if not pairs:
        raise typer.BadParameter(f"no label files in {prediction}")
    return pairs
