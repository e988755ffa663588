"""`bobyqa run`: a `Solver`, whose points are evaluated by the user's program."""

from __future__ import annotations

import json
import shutil
import sys
import zlib
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from tempfile import mkdtemp
from typing import TYPE_CHECKING, Any

import numpy as np

from .._doors.solver import Solver
from .._input.checks import InputError
from .._run.workers.choose import worker_count
from .outputs import EvaluationError

if TYPE_CHECKING:
    from .._types import Array
    from .study import Study

#: In the folder of runs: the units of the outputs in the journal.
UNITS = "units.json"


def check(study: Study) -> bool:
    Solver(**study.settings)  # which checks them
    folder = study.path.with_suffix(".runs") / "check"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    start = {name: float(value) for name, value in study.settings["x0"].items()}
    print("With " + ", ".join(f"{name} = {value!r}" for name, value in start.items()))
    try:
        found = study.evaluate(start, folder)
    except EvaluationError as error:
        print(f"bobyqa: {_with_place(error, folder)}", file=sys.stderr)
        return False
    finally:
        study.program.stop()
    for name, values in found.items():
        print(f"{name} = {' '.join(map(repr, values))}")
        if name in study.data:
            print(f"  measured: {' '.join(map(repr, study.data[name].values.tolist()))}")
    print(f"The program's files are in {folder}")
    return True


def run(study: Study) -> bool:
    journal, runs = study.journal, study.path.with_suffix(".runs")
    _compare_with_earlier(study, journal, runs / "study.json")
    solver = Solver(**study.settings, journal=journal, progress=True)
    try:
        for stale in runs.glob("running-*"):  # the journal's lock shows that no other run has them
            shutil.rmtree(stale, ignore_errors=True)
        failure = _drive(solver, study, runs)
    except KeyboardInterrupt:
        print(f"\n{solver.result.summary()}")
        raise
    finally:
        solver.close()
    result = solver.result
    print(f"{result.summary()}\n\nThe journal is {journal}")
    if (runs / "best").exists():
        print(f"The best point's files are in {runs / 'best'}")
    if failure:
        print(f"The last evaluation to fail: {failure}")
    return bool(result.success)


def _drive(solver: Solver, study: Study, runs: Path) -> EvaluationError | None:
    """Returns the last failure."""
    workers, failure = worker_count(study.settings.get("workers", 1)), None
    out: dict[Future[Any], tuple[Array, Path]] = {}
    if solver.result.nfev:
        with suppress(OSError, ValueError):
            study.units.update(json.loads((runs / UNITS).read_text()))
    units = dict(study.units)
    with ThreadPoolExecutor(workers, "bobyqa") as pool:
        try:
            while not solver.done:
                for x in solver.ask(workers - len(out)):
                    folder = Path(mkdtemp(prefix="running-", dir=runs))
                    values = dict(zip(study.settings["x0"], x.tolist(), strict=True))
                    out[pool.submit(study.evaluate, values, folder)] = x, folder
                for future in wait(out, 0.25, FIRST_COMPLETED).done:  # on Windows only a limited wait sees Ctrl-C
                    failure = _tell(solver, study, future, *out.pop(future)) or failure
                if study.units != units:
                    (runs / UNITS).write_text(json.dumps(units := dict(study.units)))
        finally:
            finished = [future for future in out if future.done() and not future.exception()]
            study.program.stop()
            for future in finished:
                _tell(solver, study, future, *out.pop(future))
    return failure


def _tell(solver: Solver, study: Study, future: Future[Any], x: Array, folder: Path) -> EvaluationError | None:
    """The folder is kept if the evaluation failed, or is the best."""
    try:
        solver.tell(study.value(future.result()), x)
    except EvaluationError as error:
        kept = folder.rename(folder.with_name(folder.name.replace("running", "failed", 1)))
        solver.tell(failure := _with_place(error, kept), x)
        return failure
    if np.array_equal(solver.result.x, x):
        shutil.rmtree(folder.with_name("best"), ignore_errors=True)
        folder.rename(folder.with_name("best"))
    shutil.rmtree(folder, ignore_errors=True)
    return None


def _with_place(error: EvaluationError, folder: Path) -> EvaluationError:
    return EvaluationError(f"{error}; what it wrote is kept in {folder}")


def _compare_with_earlier(study: Study, journal: Path, note: Path) -> None:
    """The journal alone cannot tell that its values have come to mean something else."""
    data = {name: np.array(series[: 1 + (series.sigma is not None)]).tolist() for name, series in study.data.items()}
    parts = {
        "minimize or data": [study.objective, data],
        "templates": {name: str(text).splitlines() for name, text in study.program.templates.items()},
    }
    sums = {name: zlib.crc32(json.dumps(part).encode()) for name, part in parts.items()}
    try:
        earlier = json.loads(note.read_text()) if journal.stat().st_size else sums
    except (OSError, ValueError):
        earlier = sums
    if earlier.get("minimize or data") != sums["minimize or data"]:
        raise InputError(f"minimize or data has changed since {journal.name} was begun; move that file away")
    if earlier.get("templates") != sums["templates"]:
        print(f"bobyqa: a template has changed; if that changes the outputs, move {journal.name} away", file=sys.stderr)
    note.parent.mkdir(exist_ok=True)
    note.write_text(json.dumps(sums))
