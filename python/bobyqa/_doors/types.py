"""The types of the doors' arguments. Imported only by type checkers."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Protocol, TypeAlias

from numpy.typing import ArrayLike, NDArray

from .._report.history import History
from .._report.result import Result
from .._types import Path

#: A Python callable, or one of the native functions, which share no type.
Objective: TypeAlias = Callable[..., Any] | Any
Catch: TypeAlias = type[Exception] | Sequence[type[Exception]]
Start: TypeAlias = ArrayLike | Mapping[str, Any]
Lengths: TypeAlias = Start | None
Limit: TypeAlias = ArrayLike | Sequence[float | None] | Mapping[str, float | None] | None


class HasBounds(Protocol):
    @property
    def lb(self) -> Any: ...
    @property
    def ub(self) -> Any: ...


Pair: TypeAlias = Sequence[float | None]
Bounds: TypeAlias = Sequence[Pair] | Mapping[str, Pair] | NDArray[Any] | HasBounds | None
OutputBounds: TypeAlias = Sequence[Pair] | Mapping[str, Pair] | None
Log: TypeAlias = bool | str | int | Sequence[str | int] | None
Fixed: TypeAlias = Mapping[Any, Any] | Sequence[str | int] | str | None
Tied: TypeAlias = Mapping[Any, Callable[[Any], Any]] | None
Choices: TypeAlias = Mapping[Any, Iterable[Any]] | Sequence[Iterable[Any] | None] | None
Priors: TypeAlias = Mapping[Any, tuple[ArrayLike, ArrayLike]] | None
Constraint: TypeAlias = HasBounds | Mapping[str, Any]
Constraints: TypeAlias = Constraint | Sequence[Constraint] | None
Known: TypeAlias = tuple[ArrayLike, ...] | History | Result | Path | None


class DaskClient(Protocol):
    def get_executor(self, **options: Any) -> Any: ...


Mapper: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
Workers: TypeAlias = int | Executor | DaskClient | Mapper | tuple[Executor | DaskClient | Mapper, int] | None
