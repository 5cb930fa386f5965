"""`gpuseg evaluate`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from gpuseg.cli import console
from gpuseg.core.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

_SUFFIXES = (
    ".png", ".tif", ".tiff", ".npy", ".mat", ".npz", ".bmp", ".gif", ".nii", ".gz", ".jpg", ".jpeg",
    ".nrrd", ".nhdr",
    ".webp",
)  # fmt: skip
# What the commands write beside their labels.
_BESIDE_LABELS = (".preview", ".outlines", ".ucm")
_NEED_BACKGROUND = ("iou", "dice", "object_f1")


class _Pair(NamedTuple):
    """A prediction's file, and that of its ground truth if there is one."""

    prediction: Path
    ground_truth: Path | None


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
    """Score regions, masks and objects against a ground truth."""
    pairs = _pairs(prediction, truth)
    from gpuseg import metrics

    failed = []
    has_background = []

    def pictures() -> Iterator[tuple[list["Tensor"], list["Tensor"]]]:
        for path, truth_path in console.counted(pairs):
            try:
                if truth_path is None:
                    raise InputError(f"{path} has no truth of the same stem in {truth}")
                scales, ground_truth = _read(path, truth_path, thresholds, ignore)
                has_background.append(any((labels == 0).any() for labels in ground_truth))
                yield scales, ground_truth
            except InputError as error:
                failed.append(path)
                console.complain(str(error))

    scores = metrics.evaluate(pictures(), boundaries=boundaries, objects=True)
    if not any(has_background):
        scores = {name: score for name, score in scores.items() if name not in _NEED_BACKGROUND}
    count = len(pairs) - len(failed)
    if as_json:
        facts = {name: {"ods": score.ods, "ois": score.ois} for name, score in scores.items()}
        console.print_facts({"pictures": count, **facts})
    else:
        heading = f"{count} scored"
        print(f"{heading:26}{'ODS':>8}{'OIS':>8}")
        for name, score in scores.items():
            print(f"{name:26}{score.ods:8.4f}{score.ois:8.4f}")
    if failed:
        raise typer.Exit(1)


def _read(
    path: Path, truth_path: Path, thresholds: int, ignore: int | None
) -> tuple[list["Tensor"], list["Tensor"]]:
    """The prediction at each scale, and each person's ground truth."""
    from gpuseg.io.ground_truth import read_prediction, read_truths, without_void
    from gpuseg.ops.nodata import MISSING

    prediction, raster = read_prediction(path)
    annotations = read_truths(truth_path, like=raster)
    ground_truth = [without_void(labels, ignore, truth_path) for labels in annotations]
    size = tuple(ground_truth[0].shape)
    scales = prediction if isinstance(prediction, list) else _cuts(prediction, size, thresholds)
    if any(labels.shape != size for labels in scales):
        raise InputError(f"{path} has size {tuple(scales[0].shape)}, and its truth {size}")
    if not ((scales[0] != MISSING) & (ground_truth[0] != MISSING)).any():
        raise InputError(f"{path} and its truth have no valid pixel in common")
    return scales, ground_truth


def _cuts(contours: "Tensor", size: tuple[int, ...], count: int) -> list["Tensor"]:
    """A contour map at evenly spaced levels: regions if it is a UCM, and else boundaries."""
    from gpuseg.ops.ucm import regions_of

    levels = [step / (count + 1) for step in range(1, count + 1)]
    is_ucm = contours.shape == tuple(2 * side + 1 for side in size)
    if is_ucm:
        return [regions_of(contours, level) for level in levels]
    return [contours >= level for level in levels]


def _pairs(prediction: Path, truth: Path) -> list[_Pair]:
    if not truth.is_dir():
        if prediction.is_dir():
            raise typer.BadParameter("a folder of predictions needs a folder of truths")
        return [_Pair(prediction, truth)]
    truth_files = _files_by_stem(truth)
    if not prediction.is_dir():
        return [_Pair(prediction, truth_files.get(_stem(Path(prediction.name))))]
    predictions = _files_by_stem(prediction)
    pairs = []
    for stem, path in predictions.items():
        if stem.suffix in _BESIDE_LABELS:
            continue
        # A contour map holds every scale, so it is scored in place of the labels.
        fullest = predictions.get(stem.with_name(f"{stem.name}.ucm"), path)
        pairs.append(_Pair(fullest, truth_files.get(stem)))
    if not pairs:
        raise typer.BadParameter(f"no label files in {prediction}")
    return pairs


def _files_by_stem(folder: Path) -> dict[Path, Path]:
    files = [path for path in sorted(folder.rglob("*")) if path.suffix.lower() in _SUFFIXES]
    return {_stem(path.relative_to(folder)): path for path in files}


def _stem(path: Path) -> Path:
    if path.name.lower().endswith((".gz", ".seg.nrrd")):
        path = path.with_suffix("")
    return path.with_suffix("")
