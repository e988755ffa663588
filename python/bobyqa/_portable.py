"""One evaluation, wherever it is sent. This module imports nothing of bobyqa's, so that it can travel by value to
a machine that lacks the package."""

from __future__ import annotations

from itertools import product
from math import prod
from typing import Any

#: What can come of a task. Each is the first of a pair. A worker refuses a task that it could not set up.
RAISED, RETURNED, STOPS, CAUGHT, TIMED_OUT, NOT_STARTED, REFUSED = range(-1, 6)


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def element_labels(key: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{key}[{','.join(map(str, place))}]" for place in product(*map(range, shape))]


class Namer:
    """Turns x into the dict that the user sees: with arrays in their shapes, and each choice as it was given."""

    def __init__(self, names: tuple[str, ...], shapes: Any = (), shown: Any = ()) -> None:
        """`shown` has, by place, a discrete variable's choices by their numbers; or None for a whole number."""
        self.names, self.shown = names, dict(shown)
        places = {name: i for i, name in enumerate(names)} if shapes else {}
        self.arrays = {places[element_labels(key, shape)[0]]: (key, tuple(shape)) for key, shape in shapes}

    def __call__(self, x: Any) -> dict[str, Any]:
        values = x.tolist()
        for i, choices in self.shown.items():
            values[i] = int(values[i]) if choices is None else choices[values[i]]
        if not self.arrays:
            return dict(zip(self.names, values, strict=True))
        named, i = {}, 0
        while i < len(values):
            key, shape = self.arrays.get(i, (self.names[i], ()))
            end = i + prod(shape)
            is_whole = all(self.shown.get(k, ()) is None for k in range(i, end))
            named[key], i = x[i:end].reshape(shape).astype(int if is_whole else float) if shape else values[i], end
        return named


class ByName:
    """Gives a function its variables as a dict."""

    def __init__(self, fun: Any, namer: Namer) -> None:
        self.fun, self.namer, self.__name__ = fun, namer, getattr(fun, "__name__", "fun")

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.fun(self.namer(x), *args)


class Call:
    """Calls the objective, and then each constraint."""

    def __init__(self, fun: Any, constraints: list[Any] | None, catch: tuple[type[Exception], ...]) -> None:
        self.fun, self.constraints, self.catch = fun, constraints, catch

    def __call__(self, x: Any, *args: Any) -> tuple[int, Any]:
        try:
            if self.constraints is None:
                return RETURNED, self.fun(x, *args)
            return RETURNED, (self.fun(x.copy(), *args), [fun(x.copy(), *own) for fun, own in self.constraints])
        except StopIteration:  # which cannot travel through every kind of future
            return STOPS, None
        except self.catch as error:
            return CAUGHT, describe(error)
