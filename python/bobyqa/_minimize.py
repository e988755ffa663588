from __future__ import annotations
from ._checks import exception_types, optional_callable
from ._drive import as_iteration_callback, drive
from ._engine import Engine
from ._objective import as_objective
from ._problem import problem_for_minimize


def minimize(fun, x0, args=(), bounds=None, *, lower=None, upper=None, rhobeg=None, rhoend=None, npt=None, maxfev=None, maxtime=None, ftarget=None, callback=None, monitor=None, catch=()):
    problem = problem_for_minimize(x0, bounds, lower, upper, rhobeg, rhoend, npt, maxfev, maxtime, ftarget)
    optional_callable("callback", callback)
    optional_callable("monitor", monitor)
    objective = as_objective("fun", fun, args if isinstance(args, tuple) else (args,), exception_types(catch))
    each_iteration = None if callback is None else as_iteration_callback(callback)
    return drive(Engine(problem, callback is not None, monitor is not None), objective.drive, monitor, each_iteration)
