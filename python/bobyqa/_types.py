"""Type aliases. Imported only by type checkers, to keep `import bobyqa` quick."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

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
