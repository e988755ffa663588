"""Workers on a Dask cluster. They need the objective's imports, but not bobyqa."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import cloudpickle
from distributed import Future as Scattered
from distributed import secede

from ... import _portable
from . import compiled, forms, remote, restore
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
        self._objective, self._key = objective, uuid4().hex
        for module in _portable, compiled, forms, restore, remote:
            cloudpickle.register_pickle_by_value(module)  # left so, since another thread may be here too
        travelling = task if objective is None else remote.WithArguments(objective.call(), objective.args)
        # Dask must see scattered data, to put it in its place.
        self._payload, self._scattered = pack(travelling, lambda part: isinstance(part, Scattered))
        self._runner = cloudpickle.dumps(remote.run_parcel)

    def send(self, call: tuple[Any, ...]) -> Future[Any]:
        may_hang = self.timeout is not None

        def evaluate(runner: bytes, *arguments: Any) -> Any:
            if may_hang:  # this pool keeps its place, so Dask need queue nothing behind it
                secede()
            return cloudpickle.loads(runner)(*arguments)

        return self.executor.submit(partial(evaluate, self._runner, self._key, self._payload, call), *self._scattered)

    def read(self, future: Future[Any]) -> tuple[int, Any]:
        kind, payload = future.result()
        return kind, self._objective.read(payload) if self._objective and kind == _portable.RETURNED else payload

    def withdraw(self, future: Future[Any]) -> bool:
        """Dask would cancel a task that has begun, and its value would be lost."""
        return False
