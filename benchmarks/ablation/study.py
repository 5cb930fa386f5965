"""What a pipeline states so that its stages can be left out one at a time."""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from statistics import fmean
from typing import Any, NamedTuple

from benchmarks.measure import Table


class Study(NamedTuple):
    """One pipeline on one set of data that its numbers were not fitted on.

    Attributes:
        title: The call, the data and the measure.
        scenes: Inputs with their ground truth, in any form.
        degrade: From a scene and a seed to the same scene after noise and compression.
        run: From a scene to the pipeline's answer. Only this is timed.
        score: From an answer and its scene to a number, of which higher is better.
        stages: For each stage's name, a context in which the pipeline goes without it.
    """

    title: str
    scenes: Sequence[Any]
    degrade: Callable[[Any, int], Any]
    run: Callable[[Any], Any]
    score: Callable[[Any, Any], float]
    stages: dict[str, Callable[[], AbstractContextManager]]


class _Outcome(NamedTuple):
    clean: float
    degraded: float
    seconds: float


def new_table() -> Table:
    return Table("pipeline, data, measure", "left out", "clean", "degraded", "time")


def add_rows(table: Table, study: Study) -> None:
    """The whole pipeline's scores, and then the change in them without each stage."""
    degraded = [study.degrade(scene, seed) for seed, scene in enumerate(study.scenes)]
    whole = _outcome(study, degraded, nullcontext)
    table.add(study.title, "nothing", whole.clean, whole.degraded, "1.00")
    for name, without in study.stages.items():
        found = _outcome(study, degraded, without)
        changes = found.clean - whole.clean, found.degraded - whole.degraded
        table.add("", name, *(f"{x:+.3f}" for x in changes), f"{found.seconds / whole.seconds:.2f}")


def _outcome(study: Study, degraded: Sequence[Any], without: Callable) -> _Outcome:
    means, seconds = [], 0.0
    with without():
        study.run(study.scenes[0])  # Pays for compiling and caches.
        for scenes in (study.scenes, degraded):
            scores = []
            for scene in scenes:
                start = time.perf_counter()
                answer = study.run(scene)
                seconds += time.perf_counter() - start
                scores.append(study.score(answer, scene))
            means.append(fmean(scores))
    return _Outcome(*means, seconds)
