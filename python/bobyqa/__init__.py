"""Minimise a function within bounds, without derivatives."""

from importlib import import_module
from typing import TYPE_CHECKING

from ._doors.e04jcf import e04jcf
from ._doors.least_squares import least_squares
from ._doors.minimize import minimize
from ._input.checks import InputError
from ._report.history import History
from ._report.result import Result
from ._report.status import Status
from ._version import __version__

__all__ = [
    "History",
    "InputError",
    "Result",
    "Solver",
    "Status",
    "__version__",
    "curve_fit",
    "e04jcf",
    "least_squares",
    "minimize",
    "minimize_many",
    "multistart",
    "read_journal",
    "scipy_method",
]

# Imported on first use, to keep `import bobyqa` quick.
_LAZY = {
    "Solver": "._doors.solver",
    "curve_fit": "._doors.curve_fit",
    "minimize_many": "._doors.many",
    "multistart": "._doors.multistart",
    "read_journal": "._store.table",
    "scipy_method": "._doors.scipy",
}

if TYPE_CHECKING:
    from ._doors.curve_fit import curve_fit
    from ._doors.many import minimize_many
    from ._doors.multistart import multistart
    from ._doors.scipy import scipy_method
    from ._doors.solver import Solver
    from ._store.table import read_journal
else:

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module 'bobyqa' has no attribute {name!r}")
        globals()[name] = getattr(import_module(_LAZY[name], __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
