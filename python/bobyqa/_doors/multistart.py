"""The door for problems with several minima."""

from __future__ import annotations

from inspect import signature
from typing import TYPE_CHECKING, Any

from .._input.bounds import Reading
from .._input.checks import InputError, flag
from .._store.table import file_name
from .box import read_box, search_box
from .keeping import as_history
from .least_squares import least_squares as fit
from .minimize import minimize
from .whole_runs import WholeRun, run_each

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike

    from .._report.result import Result
    from .._types import Path
    from .types import Bounds, Known, Limit, Objective, Start, Workers

#: The arguments that are not handed on to each whole run.
NOT_SHARED = ("x0", "bounds", "workers", "journal", "known", "progress")


def multistart(
    fun: Objective,
    bounds: Bounds = None,
    *,
    lower: Limit = None,
    upper: Limit = None,
    budget: int | None = None,
    x0: Start | None = None,
    starts: int | ArrayLike | None = None,
    seed: int | np.random.Generator | None = None,
    workers: Workers = None,
    args: Any = (),
    journal: Path | None = None,
    known: Known = None,
    progress: bool = False,
    least_squares: bool = False,
    **settings: Any,
) -> Result:
    """Search for the global minimum by running `minimize` from many starts.

    Parameters
    ----------
    fun, bounds, lower, upper, args
        As for `minimize`.
    budget : int, optional
        The most evaluations of all runs together. The search then chooses its starts as it goes, and gives up runs
        that cannot win. `ftarget` and `maxtime` end the whole search. Without it, each start has a whole run.
    x0 : array_like, dict or pandas.Series, optional
        The first start. With a budget, the default is the centre of the box.
    starts : int or array_like, optional
        A count of starts to spread over the box, which must then be finite, or the starts themselves,
        one a row. Without a budget the default is ``10(n + 1)`` for ``n`` free variables, and at most 200.
    seed : int or numpy.random.Generator, optional
        Chooses the spread. The default is the same every time.
    workers : int, concurrent.futures.Executor, distributed.Client or a function like map, optional
        With a budget they take single evaluations. Without one they take whole runs, and the answer does not depend
        on them.
    journal : path, optional
        With a budget, one file holds the whole search. Without one, ``runs.csv`` gives the runs the journals
        ``runs-1.csv``, ``runs-2.csv`` and so on.
    known : (xs, fs), History or path, optional
        Earlier evaluations. One run starts from the best of them.
    progress : bool, optional
        Show a progress bar.
    least_squares : bool, optional
        `fun` returns residuals, and each run is one of `least_squares`, whose settings it takes.
    **settings
        Other arguments of `minimize`, which apply to each run by itself.

    Returns
    -------
    Result
        The best run's, with `nfev` and `nfail` summed over all. `runs` holds each run's result, with its
        start as `x0`. `minima` holds the distinct minima that were confirmed, best first, each with `x`, `fun` and
        `count`. An exception in `fun` does not end the search, unless nothing else comes of it. With a budget it fails
        that evaluation; without one it ends that run, as its `error`.

    Examples
    --------
    >>> import numpy as np
    >>> from bobyqa import multistart
    >>> multistart(lambda x: np.sin(3 * x[0]) + x[0] / 5, [(-4, 4)], budget=100).x.round(2)
    array([-2.64])
    """
    is_fit = flag("least_squares", least_squares)
    settings |= {"x0": x0, "bounds": bounds, "lower": lower, "upper": upper, "workers": workers, "args": args}
    settings |= {"journal": journal, "known": known, "progress": progress}
    _check_settings(settings, is_fit, budget is not None)
    if budget is not None:
        return search_box(fun, budget, settings, is_fit, Reading.usual(is_fit), starts, seed)
    box = read_box(fun, None, settings, is_fit, Reading.usual(is_fit), starts, seed)
    shared = {name: value for name, value in settings.items() if name not in NOT_SHARED} | box.settings
    path = None if journal is None else file_name("journal", journal)
    history = None if known is None else as_history(known, box.problem)
    task = WholeRun(fun, box.objective.native, shared, path, is_fit, box.names, history)
    return run_each(task, box.spread.starts, box.ruler, workers, flag("progress", progress))


def _check_settings(settings: dict[str, Any], is_fit: bool, has_budget: bool) -> None:
    for name in settings.keys() - signature(fit if is_fit else minimize).parameters.keys():
        raise InputError(f"multistart has no setting {name!r}; it takes budget, starts, and minimize's settings")
    for name in (name for name in ("asynchronous", "timeout") if settings.get(name) and not has_budget):
        raise InputError(
            f"{name} is for single evaluations, but each worker of multistart takes whole runs; give a budget too"
        )
