"""What a model does over all the pictures: label them, or find the one that it is least sure of."""

import functools
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

import gpuseg
from gpuseg.paint import defaults
from gpuseg.paint.folder import APPLIED_MODEL, LABELS_FOLDER, OBJECTS_FOLDER
from gpuseg.paint.picture import Picture, Source
from gpuseg.paint.progress import Progress
from gpuseg.paint.sheet import Sheet
from gpuseg.paint.solving import Question, class_confidence
from gpuseg.paint.training import Training
from gpuseg.paint.workspace import Workspace


def start_applying(workspace: Workspace, sheet: Sheet, counted: int | None) -> None:
    """Label every picture with the model of `sheet`. With a `counted` class, measure its objects."""
    training = _training(workspace, sheet, is_exact=True)
    if counted is not None and counted not in training.classes:
        raise gpuseg.InputError("The class to count has no marks.")
    work = functools.partial(_apply, workspace, training, counted)
    workspace.worker.start("apply", len(_stills(workspace)), work)


def start_survey(workspace: Workspace, sheet: Sheet) -> None:
    """Look for the unmarked picture on which the model of `sheet` is least sure."""
    training = _training(workspace, sheet, is_exact=False)
    work = functools.partial(_survey, workspace, training)
    workspace.worker.start("survey", len(workspace.sources), work)


def _training(workspace: Workspace, sheet: Sheet, *, is_exact: bool) -> Training:
    training = workspace.training_for(sheet, is_exact) or workspace.training_of([sheet], is_exact)
    if len(training.classes) < 2:
        raise gpuseg.InputError("Paint on at least two classes first.")
    return training


def _apply(
    workspace: Workspace, training: Training, counted: int | None, progress: Progress
) -> None:
    solver = workspace.shared.solver
    folder = workspace.shared.folder
    model = solver.model(training, is_exact=True)
    model_path = folder.output_path(APPLIED_MODEL, "model.safetensors")
    model.save(model_path)
    backbone = solver.backbone if model.backbone else None
    task: gpuseg.jobs.Classify | gpuseg.jobs.Count
    if counted is None:
        task = gpuseg.jobs.Classify(model_path, backbone=backbone)
    else:
        task = gpuseg.jobs.Count(model=model_path, class_value=counted, backbone=backbone)
    output = folder.subfolder(LABELS_FOLDER if counted is None else OBJECTS_FOLDER)
    remarks: list[str] = []
    progress.results.update(files=[str(model_path), str(output)], remarks=remarks)

    for subfolder, arguments in _by_subfolder(workspace).items():
        summary = gpuseg.jobs.run(
            task,
            arguments,
            output / subfolder,
            device=str(solver.device),
            on_report=lambda *_: progress.advance(),
            **workspace.reading,
        )
        remarks += [f"{report.input} failed: {report.error}" for report in summary.failures]
        remarks += [f"{path} is {reason}" for path, reason in summary.to_check.items()]


def _stills(workspace: Workspace) -> list[Source]:
    return [source for source in workspace.sources if not source.is_video]


def _by_subfolder(workspace: Workspace) -> dict[Path, list[str]]:
    arguments: dict[Path, list[str]] = {}
    for source in _stills(workspace):
        arguments.setdefault(source.name.parent, []).append(source.argument)
    return arguments


def _survey(workspace: Workspace, training: Training, progress: Progress) -> None:
    most_doubt = -1.0
    for index in range(len(workspace.sources)):
        # A picture that cannot be read, or that the model cannot take, is not offered.
        with suppress(gpuseg.InputError):
            for time, picture in _unmarked_moments(workspace, index):
                doubt = _doubt(workspace, training, picture)
                if doubt > most_doubt:
                    most_doubt = doubt
                    progress.results["leastSure"] = {"picture": index, "time": time}
        progress.advance()


def _unmarked_moments(workspace: Workspace, index: int) -> Iterator[tuple[int, Picture]]:
    marked = workspace.marked_sheets()
    last = workspace.picture(index, 0).times - 1
    for time in np.unique(np.linspace(0, last, defaults.SURVEYED_MOMENTS, dtype=int)).tolist():
        if (index, time) not in marked:
            yield time, workspace.picture(index, time)


def _doubt(workspace: Workspace, training: Training, picture: Picture) -> float:
    """The mean lack of confidence, and 1 more for a picture that is unlike those learned from."""
    no_marks = np.zeros(picture.preview_shape, np.uint8)
    question = Question("classes", 0, no_marks, None, picture.steps, False, False, training)
    answer = workspace.shared.solver.solve(question, picture, None)
    confidence = class_confidence(answer.result.probabilities)[answer.result.labels > 0]
    return 1 - float(confidence.mean()) + bool(answer.facts()["isUnfamiliar"])
