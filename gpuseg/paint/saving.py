"""Save: a sheet's results at full size, and the commands that give them again."""

import shlex
from collections.abc import Sequence
from pathlib import Path

import gpuseg
from gpuseg.paint.folder import LABELS_FOLDER
from gpuseg.paint.picture import Picture
from gpuseg.paint.sheet import Shared, Sheet, marks_suffix
from gpuseg.paint.solving import Question


def save(sheet: Sheet, shared: Shared, *, is_soft: bool) -> dict[str, object]:
    """Gives the files, and the commands that go with them."""
    sheet.write()
    question = sheet.question(is_exact=True, is_soft=is_soft)
    if hint := sheet.missing_marks(question):
        raise gpuseg.InputError(f"There is nothing to save yet. {hint}")
    save_results = _save_object if question.mode == "object" else _save_classes
    labels, companion = save_results(sheet, shared, question)
    files = [labels, companion]
    if sheet.path.exists():
        files.insert(0, sheet.path)
    commands = _commands(sheet, shared, question, labels, companion)
    return {"files": list(map(str, files)), "commands": commands}


def _save_object(sheet: Sheet, shared: Shared, question: Question) -> tuple[Path, Path]:
    raster = sheet.picture.raster
    mask_path = shared.folder.output_path(sheet.stem, f"mask.{_labels_suffix(sheet.picture)}")
    cutout_path = shared.folder.output_path(sheet.stem, "cutout.png")
    result, matte, _ = sheet.answer(question, is_firm=True)
    gpuseg.io.write_labels(mask_path, result.mask.cpu(), like=raster)
    # From its file where that can be read again as it is, so that its colour profile is kept.
    is_plain = sheet.picture.times == 1 and not (shared.flags or sheet.source.variable)
    image = sheet.source.path if is_plain else raster
    if matte:
        gpuseg.io.write_cutout(cutout_path, image, matte.alpha, foreground=matte.foreground)
    else:
        gpuseg.io.write_cutout(cutout_path, image, result.mask)
    return mask_path, cutout_path


def _save_classes(sheet: Sheet, shared: Shared, question: Question) -> tuple[Path, Path]:
    labels_path = shared.folder.output_path(sheet.stem, f"labels.{_labels_suffix(sheet.picture)}")
    model_path = shared.folder.output_path(sheet.stem, "model.safetensors")
    result = sheet.answer(question, is_firm=True).result
    gpuseg.io.write_labels(labels_path, result.labels.cpu(), like=sheet.picture.raster)
    result.model.save(model_path)
    return labels_path, model_path


def _commands(
    sheet: Sheet, shared: Shared, question: Question, labels: Path, companion: Path
) -> list[dict[str, str]]:
    lines: dict[str, list[object]] = {}
    root = _operand(sheet.source.root)
    folder = shared.folder.path
    if question.training is None and sheet.picture.times == 1:  # No command takes one moment.
        lines["The same labels again"] = [*_repeating_words(sheet, question), "-o", labels]
    if question.training and question.training.examples:
        words = ["classify", root, _operand(folder), "-o", folder / LABELS_FOLDER]
        lines["Learn from all the marks again"] = words
    if question.mode == "classes":
        words = ["classify", root, "--model", companion, "-o", folder]
        lines["This model on the whole folder"] = words
    backbone = None if sheet.picture.is_volume else shared.solver.backbone
    flags = [*shared.flags, *(["--backbone", backbone] if backbone else [])]
    return [_command(purpose, [*words, *flags]) for purpose, words in lines.items()]


def track_command(sheet: Sheet, shared: Shared, marks: Path, name: str) -> dict[str, str]:
    words: list[object] = ["video", _operand(sheet.source.path), "--marks", marks, "--transparent"]
    words += ["-o", shared.folder.path / name]
    if shared.solver.backbone:
        words += ["--backbone", shared.solver.backbone]
    return _command("The object as a clip with transparency", words)


def _repeating_words(sheet: Sheet, question: Question) -> list[object]:
    name = "cutout" if question.mode == "object" else "classify"
    words: list[object] = [name, _operand(sheet.source.argument)]
    if question.marks.any():
        words.append(_operand(sheet.path))
    if question.box:
        words += ["--box", *question.box]
    return words


def _operand(path: Path | str) -> str:
    """A name that starts with a dash would be taken for an option."""
    return f"./{path}" if str(path).startswith("-") else str(path)


def _command(purpose: str, words: Sequence[object]) -> dict[str, str]:
    return {"purpose": purpose, "line": shlex.join(["gpuseg", *map(str, words)])}


def _labels_suffix(picture: Picture) -> str:
    geometry = picture.raster.geometry
    if geometry is not None and geometry.map_tags:  # A PNG would lose a map's georeferencing.
        return "tif"
    return marks_suffix(picture)
