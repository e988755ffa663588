"""Type aliases that every layer uses. Imported only by type checkers, to keep `import bobyqa` quick."""

from collections.abc import Callable
from os import PathLike
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Places: TypeAlias = NDArray[np.intp]
Monitor: TypeAlias = Callable[..., object]
Path: TypeAlias = str | PathLike[str]
