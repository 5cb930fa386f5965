"""Each pipeline with each of its stages left out. A module here has `studies(data)` for one pipeline."""

import importlib
import pkgutil
from collections.abc import Iterable
from pathlib import Path

from benchmarks.ablation.study import add_rows, new_table
from benchmarks.measure import Table


def table_of(pipelines: Iterable[str], data: Path) -> Table:
    table = new_table()
    for name in pipelines:
        for study in importlib.import_module(f"{__name__}.{name}").studies(data):
            add_rows(table, study)
    return table


def stages(data: Path) -> Table:
    """Each pipeline's score, and its change when one stage is left out"""
    names = [module.name for module in pkgutil.iter_modules(__path__)]
    return table_of([name for name in names if name not in ("study", "__main__")], data)


TABLES = (stages,)
