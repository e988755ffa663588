"""Workers on a Dask cluster. They need the objective's imports, but not bobyqa."""

from __future__ import annotations

import io
import pickle
from functools import partial
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import cloudpickle
from distributed import Future as Scattered

from ..._input.checks import InputError
from ..._objective import portable
from .parcel import pack
from .pools import ExecutorPool

if TYPE_CHECKING:
    from concurrent.futures import Future

    from ..._objective.python import PythonObjective
    from .pools import Task


class DaskPool(ExecutorPool):
    """The task travels as bytes, so that a worker which cannot unpickle it says so, and Dask does not hang."""

    def __init__(
        self, task: Task, executor: Any, size: int, timeout: float | None, objective: PythonObjective | None
    ) -> None:
        super().__init__(task, executor, size, timeout)
        self._objective = objective
        call, args = (task, ()) if objective is None else (objective.call(), objective.args)
        # Dask must see scattered data, to put it in its place.
        self._payload, self._scattered = _by_value((portable.within_limits, call, args))

    def send(self, argument: Any, deadline: float | None) -> Future[Any]:
        def evaluate(payload: bytes, limits: Any, _unique: str, argument: Any, *scattered: Any) -> Any:
            class Unpacker(pickle.Unpickler):
                def persistent_load(self, place: int) -> Any:
                    return scattered[place]

            within_limits, task, args = Unpacker(io.BytesIO(payload)).load()
            return within_limits(task, *limits, argument, *args)

        # Without a unique argument, a pure executor would merge the repeats of a noisy run.
        fixed = self._payload, [deadline, self.timeout], uuid4().hex, argument
        return self.executor.submit(partial(evaluate, *fixed), *self._scattered)

    def read(self, future: Future[Any]) -> tuple[int, Any]:
        kind, payload = future.result()
        return kind, self._objective.read(payload) if self._objective and kind == portable.RETURNED else payload

    def withdraw(self, future: Future[Any]) -> bool:
        """Dask would cancel a task that has begun, and its value would be lost."""
        return False


def _by_value(item: Any) -> tuple[bytes, list[Any]]:
    cloudpickle.register_pickle_by_value(portable)  # left so, since another thread may be here too
    try:
        return pack(item, lambda part: isinstance(part, Scattered))
    except Warning:
        raise
    except Exception as error:
        raise InputError(
            f"workers is a Dask client, but fun or its arguments cannot be sent to it ({error})"
        ) from error
