"""The door for many problems at once."""

from __future__ import annotations

from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from .._input.checks import InputError, arguments_for, exception_types, flag, shown
from .._input.fit_options import read_counts
from .._input.names import NamedStart, Names
from .._input.options import takes_options, unknown_options
from .._input.problem import Problem
from .._input.reader import read_problem
from .._input.rows import read_rows
from .._objective.recognise import is_numba
from .._report.progress import progress_bar
from .._report.result import Result
from .._report.status import Status
from .._run.choose import is_one_run
from .._run.many import Job, Vectorised
from .._run.plan import Plan
from .._run.workers.choose import worker_count

if TYPE_CHECKING:
    from collections.abc import Callable, Mapping

    from numpy.typing import ArrayLike
    from typing_extensions import Unpack

    from .._input.options import Options
    from .._types import Array
    from .types import Catch, Choices, Constraints, Fixed, Log, Objective, OutputBounds, Priors, Tied

#: So many invalid rows at the top are a slip in the settings.
MOST_INVALID = 1000


@takes_options("maxtime")
def minimize_many(
    fun: Objective,
    x0: ArrayLike | Mapping[str, ArrayLike],
    *,
    args: Any = (),
    bounds: Any = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    constraints: Constraints = None,
    output_bounds: OutputBounds = None,
    log: Log = None,
    fixed: Fixed = None,
    tied: Tied = None,
    integrality: Log = None,
    choices: Choices = None,
    priors: Priors = None,
    least_squares: bool = False,
    workers: int | None = None,
    rhobeg: ArrayLike | None = None,
    rhoend: ArrayLike | None = None,
    catch: Catch = (),
    progress: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Solve many problems of one size, each as `minimize` or `least_squares` would, bit for bit.

    The arguments that are not listed here are those of these two, and apply to each problem.

    Parameters
    ----------
    fun : callable or Numba function
        ``fun(x, rows, *args)`` gets the next point of each of some problems, one a row, and their row numbers. It
        returns a value, or a row of residuals, for each. A Numba function is ``fun(x, row, *args)`` for one problem.
    x0 : array_like
        The starts, a row for each problem. A DataFrame, or a dict of columns, names the variables.
    bounds, lower, upper : array_like, optional
        They broadcast against `x0`. `bounds` has (low, high) pairs; for a fit it may be ``(lower, upper)``, and
        with two variables it is.
    constraints, output_bounds : optional
        The function of a constraint takes one point, as in SciPy. With `output_bounds`, `fun` returns the pair
        ``(f, outputs)``, each with a row for each problem.
    least_squares : bool, optional
        `fun` returns residuals.
    counts : array_like, optional
        For the loss "poisson": a row for each problem.
    workers : int, optional
        The number of threads; -1 is one for each CPU. They all call `fun`.

    Returns
    -------
    Result
        With a row for each problem in `x`, `fun` (or `cost`), `status`, `success`, `nfev`, `roughness` and
        `active_mask`, and in `stderr`, `covariance` and `intervals` if there are any. `params` has a column by name.
        A row whose start or bounds are invalid has `Status.INVALID_INPUT`. After Ctrl-C or an
        error, the exception's ``bobyqa_result`` has the rows that were finished.

    Examples
    --------
    >>> import numpy as np
    >>> from bobyqa import minimize_many
    >>> aims = np.array([1.0, 2.0, 3.0])
    >>> minimize_many(lambda x, rows: (x[:, 0] - aims[rows]) ** 2, np.zeros((3, 1))).x.round(6).ravel()
    array([1., 2., 3.])
    """
    for name in unknown_options(minimize_many, options):
        raise InputError(f"minimize_many has no argument {name!r}; for that, call minimize for each problem")
    is_fit = flag("least_squares", least_squares)
    names, starts, low, high = read_rows(x0, bounds, lower, upper, is_fit)
    settings: dict[str, Any] = {"least_squares": is_fit, "rhobeg": rhobeg, "rhoend": rhoend, **options}
    counts = _counts(options, len(starts))
    settings["counts"] = None if counts is None else counts[0]
    settings |= {"constraints": constraints, "output_bounds": output_bounds, "log": log, "fixed": fixed, "tied": tied}
    settings |= {"integrality": integrality, "choices": choices, "priors": priors}

    def problem_of(row: int) -> Problem:
        own = {"counts": counts[row % len(counts)]} if counts is not None else {}
        return read_problem(NamedStart(names, starts[row], True), None, low[row], high[row], **settings | own)

    problem = (
        _shared_problem(names, starts.shape[1], settings)
        if all(each is None for each in (log, fixed, tied, integrality, choices))
        else _first_problem(problem_of, len(starts))
    )
    args, catch = arguments_for(fun, args, 2, is_fit), exception_types(catch)
    threads = 1 if workers is None else min(worker_count(workers), max(len(starts), 1))
    job = Job(starts, low, high, problem, counts)
    if is_one_run(Plan.of(problem)) and not (problem.limits or fixed is not None or problem.space.labels()):
        objective = _objective(fun, args, catch, is_fit)
    else:
        from .._run.many_searches import InStep

        objective, threads = InStep(fun, args, catch, problem_of), 1
    bar = progress_bar(len(starts), " problems") if flag("progress", progress) else None
    try:
        if len(starts):
            _work(objective, job, threads, lambda: bar is not None and bar.update(job.shared.finished - bar.n))
    except StopIteration:
        pass
    except BaseException as error:
        vars(error)["bobyqa_result"] = _result(job)
        raise
    finally:
        if bar is not None:
            bar.close()
    if len(starts) and (job.status == Status.INVALID_INPUT).all():
        problem_of(0)  # which says why
    return _result(job)


def _shared_problem(names: Names, n: int, settings: dict[str, Any]) -> Problem:
    return read_problem(NamedStart(names, [0.0] * n), **settings)


def _first_problem(problem_of: Callable[[int], Problem], rows: int) -> Problem:
    """Of the first row that is valid, for settings that need a start."""
    for row in range(min(rows, MOST_INVALID)):
        with suppress(InputError):
            return problem_of(row)
    if not rows:
        raise InputError("x0 has no rows; give a start for each problem")
    return problem_of(0)


def _counts(options: Options, problems: int) -> Array | None:
    if (given := options.get("counts")) is None:
        return None
    counts = np.atleast_2d(read_counts(given, options.get("nan_policy") == "omit"))
    if len(counts) not in (1, problems):
        raise InputError(f"counts has the shape {counts.shape}; give a row for each of the {problems} problems")
    return np.ascontiguousarray(counts.reshape(len(counts), -1))


def _objective(fun: Any, args: tuple[Any, ...], catch: tuple[type[Exception], ...], is_fit: bool) -> Any:
    if is_numba(fun):
        from numba.extending import is_jitted

        if is_jitted(fun):
            from .._run.many_numba import Jitted

            return Jitted(fun, args, catch, is_fit)
    if not callable(fun) or hasattr(fun, "restype") or hasattr(fun, "cffi") or type(fun).__module__ == "_cffi_backend":
        raise InputError(f"fun is {shown(fun)}; minimize_many takes a Python function, or a Numba one from njit")
    return Vectorised(fun, args, catch)


def _work(objective: Any, job: Job, threads: int, on_progress: Callable[[], object]) -> None:
    """A compiled loop runs in another thread, so that this one sees Ctrl-C."""
    if threads == 1 and not objective.is_compiled:
        objective.work(job, 1, on_progress)
        return
    with ThreadPoolExecutor(threads, "bobyqa") as pool:
        try:
            futures = [pool.submit(objective.work, job, threads, lambda: None) for _ in range(threads)]
            while (state := wait(futures, 0.1, FIRST_EXCEPTION)).not_done and not any(
                f.exception() for f in state.done
            ):
                on_progress()
        finally:
            job.cancel()
    on_progress()
    for future in futures:
        future.result()


def _result(job: Job) -> Result:
    status = job.status
    success = (status == Status.CONVERGED) | (status == Status.FTARGET_REACHED)
    codes, counts = np.unique(status[~success], return_counts=True)
    names = (Status(code).name if code >= 0 else "NO_MEMORY" for code in codes.tolist())
    message = f"{success.sum()} of {status.size} succeeded" + "".join(map(", {} {}".format, counts, names)) + "."
    if job.cause and codes.size:
        message += f" The last evaluation to fail did so with {job.cause}"
    result = Result(message=message, success=success, status=status, x=job.x, nfev=job.nfev, roughness=job.roughness)
    result["cost" if job.problem.least_squares else "fun"] = job.fun
    stderr = None if job.covariance is None else np.sqrt(job.covariance.diagonal(axis1=1, axis2=2))
    result.update(stderr=stderr, covariance=job.covariance, active_mask=job.sides)
    result.update(job.fields)
    if job.intervals is not None:
        result["intervals"] = job.intervals
    if job.problem.names:
        result["params"] = dict(zip(job.problem.names, job.x.T, strict=True))
    return result
