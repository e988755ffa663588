"""Minimise a function within bounds, without derivatives."""

from ._checks import InputError
from ._e04jcf import e04jcf
from ._minimize import minimize
from ._result import Result
from ._status import Status
from ._version import __version__

__all__ = ["InputError", "Result", "Status", "__version__", "e04jcf", "minimize"]
