"""The main door."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .._extension import core
from .._input.checks import exception_types, optional_callable
from .._input.problem import PROBLEM_ARGUMENTS, Problem, problem_for_minimize
from .._objective.recognise import as_objective
from .._run.drive import as_iteration_callback, drive
from .._run.engine import Engine, start

if TYPE_CHECKING:
    from collections.abc import Callable

    from numpy.typing import ArrayLike

    from .._objective.python import PythonObjective
    from .._report.result import Result
    from .._types import Monitor, Path
    from .types import Bounds, Catch, Known, Limit, Objective, Workers


def minimize(
    fun: Objective,
    x0: ArrayLike,
    args: Any = (),
    bounds: Bounds = None,
    *,
    lower: Limit = None,
    upper: Limit = None,
    rhobeg: ArrayLike | None = None,
    rhoend: ArrayLike | None = None,
    npt: int | None = None,
    maxfev: float | None = None,
    maxtime: float | None = None,
    ftarget: float | None = None,
    callback: Callable[..., object] | None = None,
    monitor: Monitor | None = None,
    catch: Catch = (),
    noisy: bool = False,
    journal: Path | None = None,
    known: Known = None,
    workers: Workers = None,
    progress: bool = False,
    history: bool = False,
) -> Result:
    """Find a local minimum of a function within bounds, without derivatives.

    Parameters
    ----------
    fun : callable or native function
        ``fun(x, *args)`` returns one real number. It gets a fresh array, finite and inside the bounds.
        NaN, an infinity or a huge penalty marks a failed evaluation, which the search avoids. A Numba
        function, or a ctypes, cffi or `scipy.LowLevelCallable` pointer, runs without the GIL.
    x0 : array_like
        The start. Clipped into the box, it is the first point evaluated.
    args : tuple, optional
        Further arguments for `fun`.
    bounds : sequence of (low, high) pairs, or an object with ``lb`` and ``ub``, optional
        ``None`` is no bound, and equal bounds fix a variable.
    lower, upper : array_like or float, optional
        The bounds again, as one array or number for each side.
    rhobeg : float or array_like, optional
        The first step, in the units of `x`. One for each variable also scales the problem. By default
        it is chosen for each variable from `x0`, the bounds and the first values.
    rhoend : float or array_like, optional
        The absolute accuracy wanted in `x`. The default is 1e-7 of each first step, or less where the
        objective is still steep at that scale.
    npt : int, optional
        Hold the number of interpolation points at this. By default it varies.
    maxfev : int, optional
        The most evaluations. The default is ``1000(n + 1)`` for ``n`` free variables, and
        ``100(n + 1)`` if `noisy`.
    maxtime : float, optional
        Start no evaluation after this many seconds.
    ftarget : float, optional
        Stop, with success, at a value this low.
    callback : callable, optional
        ``callback(x)`` or ``callback(intermediate_result)`` is called after each iteration.
    monitor : callable, optional
        ``monitor(nfev, x, f, rho)`` is called whenever the resolution `rho` reaches a new low.
    catch : exception type or tuple of them, optional
        Exceptions from `fun` that count as a failed evaluation.
    noisy : bool, optional
        The values carry random noise. The whole budget is used, and `x` and `fun` are then estimates
        instead of the luckiest draw.
    journal : path, optional
        A CSV file that receives each evaluation as it is made. The same call resumes from it.
    known : (xs, fs), History or path, optional
        Earlier evaluations. The run starts from the best of them, and they do not count in `maxfev`.
    workers : int, concurrent.futures.Executor or distributed.Client, optional
        Evaluate several points at a time. -1 is one for each CPU.
    progress : bool, optional
        Show a progress bar. Needs tqdm.
    history : bool, optional
        Keep every evaluation in ``result.history``, for ``result.plot()``.

    Returns
    -------
    Result
        The best point, its value, and why the run ended. Raising `StopIteration` in `fun`, `callback`
        or `monitor` ends the run and returns it.

    Raises
    ------
    InputError
        For an invalid argument, before any evaluation. Any other exception, Ctrl-C included, passes
        through with the result so far as its attribute ``bobyqa_result``.

    Examples
    --------
    >>> from bobyqa import minimize
    >>> result = minimize(lambda x: (x[0] - 1) ** 2 + (x[1] + 2) ** 2, [0, 0], lower=-1, upper=3)
    >>> result.x.round(6)
    array([ 1., -1.])
    """
    return solve(locals())


minimize.__module__ = "bobyqa"
_DEFAULTS = minimize.__kwdefaults__ or {}


def solve(given: dict[str, Any]) -> Result:
    """Takes the arguments by name. Each stage below hands on those that it does not know, or declines
    them, so that none can be dropped unread."""
    args = given.pop("args")
    objective = as_objective(
        "fun", given.pop("fun"), args if isinstance(args, tuple) else (args,), exception_types(given.pop("catch"))
    )
    if handle := core.start_plain(given, _DEFAULTS, False):
        return drive(Engine(handle), objective.drive, None)
    problem = problem_for_minimize(**{name: given.pop(name) for name in PROBLEM_ARGUMENTS})
    return _watch(problem, objective, **given)


def _watch(problem: Problem, objective: PythonObjective, monitor: Any, callback: Any, **keeping: Any) -> Result:
    optional_callable("monitor", monitor)
    each_iteration = None if callback is None else as_iteration_callback(callback)
    if all(value is _DEFAULTS[name] for name, value in keeping.items()):
        engine = Engine(start(problem, callback is not None, monitor is not None))
        return drive(engine, objective.drive, monitor, each_iteration)

    from .keeping import run_session

    return run_session(problem, objective, monitor, each_iteration, **keeping)
