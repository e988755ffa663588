"""Many solves with a Numba objective, one after another. Imported only once the user has imported Numba."""

from __future__ import annotations

from ctypes import CFUNCTYPE, c_int, c_int64, c_void_p
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numba
import numpy as np
from numba.core.errors import NumbaError

from .._extension import core
from .._input.checks import InputError, masks_as_gaps, name_of
from .._objective.numba import as_residuals, current, turn
from .._portable import describe
from .many import Group, Job, refusal

if TYPE_CHECKING:
    from collections.abc import Callable

    from .._types import Array

_advance = CFUNCTYPE(c_int64, c_int64, c_int, c_void_p)(core.advance_address())


class Jitted:
    is_compiled = True

    def __init__(self, fun: Any, args: tuple[Any, ...], catch: tuple[type[Exception], ...], is_fit: bool) -> None:
        self.loop, self.args, self.catch = _loop(current(fun), is_fit), masks_as_gaps(args), catch
        try:
            self.loop(0, np.zeros(0), np.zeros(0, np.int64), *self.args)
        except (NumbaError, TypeError) as error:
            raise InputError(
                f"fun ({name_of(fun)}) cannot be compiled as fun(x, row, *args) for one problem, returning "
                f"{'an array of residuals' if is_fit else 'one real number'}: {error}"
            ) from error
        current(fun)  # which notes the code that has just been compiled

    def work(self, job: Job, threads: int, on_progress: Callable[[], object]) -> None:
        group = Group(job, 1)
        try:
            count = group.advance()
            while count:
                try:
                    with turn(self.loop):
                        count, width = 0, self.loop(group.address, group.x[0], group.rows, *self.args)
                except StopIteration:
                    raise
                except self.catch as error:
                    job.cause, count, width = describe(error), group.advance(np.full((1, 1), np.nan)), -1
                if width >= 0:
                    raise refusal(width)
        finally:
            group.close()


@lru_cache(maxsize=128)
def _loop(fun: Any, is_fit: bool) -> Any:
    """It returns -1, or a count of residuals that was refused. Without a group it does nothing."""

    def loop(group: int, x: Array, rows: Any, *args: Any) -> int:
        value = np.zeros(1)
        while group:
            value[0] = float(fun(x.copy(), rows[0], *args))
            if _advance(group, 1, value.ctypes.data) <= 0:
                break
        return -1

    def fit_loop(group: int, x: Array, rows: Any, *args: Any) -> int:
        while group:
            residuals = as_residuals(fun(x.copy(), rows[0], *args))
            count = _advance(group, residuals.size, residuals.ctypes.data) if residuals.size else -1
            if count <= 0:
                return residuals.size if count else -1
        return -1

    return numba.njit(nogil=True)(fit_loop if is_fit else loop)
