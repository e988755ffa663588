"""Type aliases. Imported only by type checkers, to keep `import bobyqa` quick."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from os import PathLike
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._result import History, Result

Array: TypeAlias = NDArray[np.float64]

#: A Python callable, or one of the native functions, which share no type.
Objective: TypeAlias = Callable[..., Any] | Any
Monitor: TypeAlias = Callable[..., object]
Catch: TypeAlias = type[Exception] | Sequence[type[Exception]]
Limit: TypeAlias = ArrayLike | Sequence[float | None] | None


class HasBounds(Protocol):
    @property
    def lb(self) -> Any: ...
    @property
    def ub(self) -> Any: ...


Bounds: TypeAlias = Sequence[Sequence[float | None]] | NDArray[Any] | HasBounds | None
Path: TypeAlias = str | PathLike[str]
Known: TypeAlias = tuple[ArrayLike, ArrayLike] | History | Result | Path | None


class DaskClient(Protocol):
    def get_executor(self, **options: Any) -> Any: ...


Workers: TypeAlias = int | Executor | DaskClient | None


class Run(Protocol):
    """What `drive` needs. `Engine` is the model for each method."""

    def request(self) -> int: ...
    def resume(self) -> None: ...
    def stop(self, calls: int = 0) -> None: ...
    def summary(self) -> Result: ...
    def result(self) -> Result: ...
    def close(self) -> None: ...


class Search(Run, Protocol):
    """What a `Session` needs."""

    def points(self, most: int) -> list[Array]: ...
    def tell(self, f: float, paid: bool = True) -> None: ...
    def note(self, x: Array, f: float, paid: bool) -> None: ...
