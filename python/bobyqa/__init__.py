"""Minimise a function within bounds, without derivatives."""

from importlib import import_module
from typing import TYPE_CHECKING

from ._checks import InputError
from ._e04jcf import e04jcf
from ._minimize import minimize
from ._result import History, Result
from ._status import Status
from ._version import __version__

__all__ = [
    "History",
    "InputError",
    "Result",
    "Solver",
    "Status",
    "__version__",
    "e04jcf",
    "minimize",
    "multistart",
    "read_journal",
    "scipy_method",
]

# Imported on first use, to keep `import bobyqa` quick.
_LAZY = {"Solver": "._solver", "multistart": "._multistart", "read_journal": "._table", "scipy_method": "._scipy"}

if TYPE_CHECKING:
    from ._multistart import multistart
    from ._scipy import scipy_method
    from ._solver import Solver
    from ._table import read_journal
else:

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module 'bobyqa' has no attribute {name!r}")
        globals()[name] = getattr(import_module(_LAZY[name], __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
