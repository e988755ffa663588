"""`bobyqa run`: a session, whose points are evaluated by the user's program."""

from __future__ import annotations

import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import count
from pathlib import Path
from tempfile import mkdtemp
from threading import Lock
from typing import TYPE_CHECKING, Any

import numpy as np

from .._doors.keeping import begin_anew, make_plan, open_journal, run_session
from .._input.checks import InputError
from .._objective.python import PythonObjective
from .._report.status import Status
from .._run.workers.choose import worker_count
from .._store.header import Wanted
from .._store.journal import Journal
from .._store.rows import KNOWN
from .._store.table import read_table
from .archive import Archive, key_of
from .findings import Findings
from .outputs import EvaluationError, MismatchError
from .program import EVALUATION

if TYPE_CHECKING:
    from .._report.history import Value
    from .._report.result import Result
    from .._types import Array
    from .study import Study


def run(study: Study) -> bool:
    archive, problem = Archive(study), study.problem
    workers = worker_count(study.keeping["workers"])
    make_plan(problem, study.keeping["known"], study.keeping["noisy"])  # which checks them
    study.runs.mkdir(exist_ok=True)
    is_stale = archive.has_new_meaning() and not _derive_again(study, archive)
    with closing(open_journal(study.journal, problem)) as journal:
        rows = journal.rows
        for stale in study.runs.glob("running-*"):  # the journal's lock shows that no other run has them
            shutil.rmtree(stale, ignore_errors=True)
        if not is_stale:
            archive.begin()
    recheck = study.keeping["recheck"] or is_stale
    is_sure = recheck or not any(np.isfinite(row.value.fun) for row in rows)
    evaluator = _Evaluator(study, archive, len(rows), is_sure)
    with closing(evaluator), ThreadPoolExecutor(workers, "bobyqa") as pool:
        keeping: dict[str, Any] = {**study.keeping, "workers": pool, "recheck": recheck, "journal": study.journal}
        keeping |= {"asynchronous": True, "timeout": None, "history": False, "progress": True}
        keeping["watcher"] = evaluator.take
        try:
            result = run_session(problem, evaluator, None, None, problem.presenter(), study.spread, **keeping)
        except KeyboardInterrupt as interrupt:
            if (found := vars(interrupt).get("bobyqa_result")) is not None:
                print(f"\n{_summary(study, found)}")
            raise
        except _Slip as slip:
            raise slip.args[0] from None
        finally:
            study.program.stop()
        evaluator.finish(result)
    archive.begin()
    print(f"{_summary(study, result)}\n\nThe journal is {study.journal}")
    if (study.runs / "best").exists():
        print(f"The best point's files are in {study.runs / 'best'}")
    if evaluator.cause:
        print(f"The last evaluation to fail: {evaluator.cause.removeprefix(EvaluationError.__name__ + ': ')}")
    return bool(result.success)


def _summary(study: Study, result: Result) -> str:
    """The search's multipliers come from its last models and may be far off, so the report's prices replace them."""
    if "multipliers" in result:
        has_limits = np.isfinite([*result["limits"].values()]).any()
        prices = Findings(study).prices() if has_limits and result.status is Status.CONVERGED else {}
        result["multipliers"] = np.array([prices.get(name, np.nan) for name in result["limits"]])
    return result.summary()


class _Slip(SystemExit):
    """It holds an `InputError`, and ends even a search that outlasts exceptions."""


class _Evaluator(PythonObjective):
    """Runs the program in a new folder, which is kept if the evaluation fails or is the best.

    A folder gets the name of a failure only once the session has taken that failure. So a program that ends because the
    run was interrupted leaves none, whichever of them the signal reaches first."""

    def __init__(self, study: Study, archive: Archive, rows: int, is_sure: bool) -> None:
        """`is_sure` says that the first point is one at which the program should work."""
        super().__init__(self._evaluate, (), (EvaluationError,), study.problem.least_squares)
        self._study, self._archive, self._numbers = study, archive, count(rows + 1)
        self._first, self._is_first, self._slip = Lock(), is_sure, False
        self._folders: dict[bytes, Path] = {}
        #: The points that have failed, by their folders, until the session takes them.
        self._failures: dict[Path, bytes] = {}

    def read(self, returned: Value) -> Value:
        return returned

    def _evaluate(self, x: Array) -> Value:
        """The others wait for the first, so that a slip in the file costs one evaluation."""
        with self._first:
            if self._slip:
                raise StopIteration
            if self._is_first:
                self._is_first = False
                return self._in_folder(x, is_first=True)
        return self._in_folder(x, is_first=False)

    def _in_folder(self, x: Array, is_first: bool) -> Value:
        study, folder = self._study, Path(mkdtemp(prefix="running-", dir=self._study.runs))
        try:
            found = study.evaluate({EVALUATION: next(self._numbers)} | study.problem.space.namer()(x), folder)  # type: ignore[misc]
            self._archive.add(x, found)
            value = study.value(found)
        except EvaluationError as error:
            kept = _as_failed(folder)
            if is_first and isinstance(error, MismatchError):
                self._slip = True
                folder.rename(kept)
                cure = "" if ";" in str(error) else "; correct [outputs], or start where the program gives it"
                raise _Slip(InputError(f"{error}{cure}. What it wrote is in {kept}")) from None
            self._failures[folder] = x.tobytes()
            raise EvaluationError(f"{error}; what it wrote is kept in {kept}") from None
        shutil.rmtree(self._folders.pop(x.tobytes(), folder / "none"), ignore_errors=True)
        self._folders[x.tobytes()] = folder
        return value

    def take(self, told: Array, best: Array) -> None:
        """Once the session has the value at `told`."""
        self._keep_failures([folder for folder, x in self._failures.copy().items() if x == told.tobytes()])
        if (folder := self._folders.pop(best.tobytes(), None)) is not None:
            shutil.rmtree(folder.with_name("best"), ignore_errors=True)
            folder.rename(folder.with_name("best"))
            self._archive.note(best=best.tolist())
        if (folder := self._folders.pop(told.tobytes(), None)) is not None:
            shutil.rmtree(folder, ignore_errors=True)

    def _keep_failures(self, folders: list[Path]) -> None:
        for folder in folders:
            del self._failures[folder]
            with suppress(FileNotFoundError):  # the user may have cleared it away
                folder.rename(_as_failed(folder))

    def finish(self, result: Result) -> None:
        self.take(result.x, result.x)
        self._keep_failures([*self._failures])  # those of the check of the journal, which the session does not take
        if not self._archive.is_best(result.x):
            shutil.rmtree(self._study.runs / "best", ignore_errors=True)

    def close(self) -> None:
        for folder in [*self._folders.values(), *self._failures]:
            shutil.rmtree(folder, ignore_errors=True)


def _as_failed(folder: Path) -> Path:
    return folder.with_name(folder.name.replace("running", "failed", 1))


def _derive_again(study: Study, archive: Archive) -> bool:
    """The data or the goal have changed, so the program's outputs give the journal new rows. False if none can."""
    with closing(Journal(study.journal, len(study.problem.x0), Wanted(study.problem.names or ()))):
        table = read_table(str(study.journal), Wanted(study.problem.names or (), (), study.problem.space.labels()))
    readings, fresh = archive.readings(), dict[bytes, Any]()
    for x in table.usable(1).x if table else ():
        with suppress(KeyError, EvaluationError):
            fresh[x.tobytes()] = x, study.value(readings[key_of(study.problem.space.namer()(x))])  # type: ignore[misc]
    if is_moved := archive.has_new_columns():
        earlier = next(path for k in count(1) if not (path := study.journal.with_suffix(f".{k}.csv")).exists())
        study.journal.rename(earlier)
        print(f"The outputs have changed, so the journal is begun anew. The earlier one is {earlier}")
    if fresh:
        with closing(open_journal(study.journal, study.problem)) as journal:
            plan = make_plan(study.problem, study.keeping["known"], study.keeping["noisy"])._replace(
                spread=study.spread
            )
            begin_anew(journal, plan, [*fresh.values()], KNOWN)
        print(f"The data or the goal have changed. {len(fresh)} earlier evaluations are used again.")
    return bool(fresh) or is_moved
