"""`bobyqa run --check`: one evaluation, and all that was read from it."""

from __future__ import annotations

import shutil
import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from .._doors.keeping import make_plan
from .._report.summary import as_text
from .._run.workers.choose import worker_count
from .outputs import EvaluationError
from .program import EVALUATION

if TYPE_CHECKING:
    from .outputs import Reading
    from .study import Study


def check(study: Study) -> bool:
    worker_count(study.keeping["workers"])
    make_plan(study.problem, study.keeping["known"], study.keeping["noisy"])  # which checks them
    folder = study.runs / "check"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    start = study.problem.space.namer()(np.array(study.problem.x0))  # type: ignore[misc]
    print("With " + ", ".join(f"{name} = {value!r}" for name, value in start.items()))
    try:
        found = study.evaluate({EVALUATION: 0} | start, folder)
        parts = [
            _series(study, name, found[name]) if name in study.series else f"{name} = {found[name].values[-1]!r}"
            for name in found
        ]
    except EvaluationError as error:
        print(f"bobyqa: {error}; what it wrote is kept in {folder}", file=sys.stderr)
        return False
    finally:
        study.program.stop()
    print(*parts, *_ignored(study, found), f"The program's files are in {folder}", sep="\n")
    return True


def _series(study: Study, name: str, reading: Reading) -> str:
    series = study.series[name]
    heading = study.matching.column(series, reading)
    columns: dict[str, Any] = {"line": series.lines, **({heading: series.beside[heading]} if heading else {})}
    columns |= {"measured": series.values, "program": study.matching.model(name, series, reading)}
    columns |= {} if series.sigma is None else {"sigma": series.sigma}
    rows = [tuple(f"{own[row]:.8g}" for own in columns.values()) for row in np.flatnonzero(series.kept)]
    way = f"matched by {heading}" if heading else "taken row by row"
    return f"\n{name} has {len(reading.values)} values, {way}:\n{as_text([tuple(columns), *rows])}\n"


def _ignored(study: Study, found: dict[str, Reading]) -> list[str]:
    limits = {name: (output.lower, output.upper) for name, output in study.outputs.items()}
    groups = {"Only recorded": [name for name in study.problem.output_names if limits[name] == (None, None)]}
    if study.data:
        matched = {study.matching.column(series, found[name]) for name, series in study.series.items()}
        groups["Columns of the data that are ignored"] = [
            heading for heading in study.data.others if heading not in matched
        ]
        groups["Lines of the data that hold no numbers"] = list(map(str, study.data.skipped))
        for name, series in study.series.items():
            groups[f"Lines of the data with no {name}"] = [
                str(series.lines[row]) for row in np.flatnonzero(~series.kept)
            ]
    return [f"{title}: {', '.join(members)}" for title, members in groups.items() if members]
