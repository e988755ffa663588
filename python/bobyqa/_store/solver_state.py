"""The pickled state of a `Solver`: built-in types, and nothing of the method's. docs/journal.md lists its keys."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._input.checks import InputError
from .._input.choices import Choice
from .._input.constraints import Block, Limits
from .._input.fit_options import Priors
from .._input.names import Names
from .._input.options import DEFAULTS
from .._input.problem import Problem
from .._input.space import Space
from .._input.tie_bounds import with_bounds_of_ties
from .._input.ties import Tie, box_for_ties
from .._report.history import History, Value, gathered, values_of
from .._report.status import Status
from .rows import Ending, Row

if TYPE_CHECKING:
    from .._types import Array

VERSION = 4

#: Version 1 lacks the last, which has a default. So may any version lack an option, or a part of the space.
_PROBLEM_KEYS = ("x0", "lower", "upper", "rhobeg", "rhoend", "least_squares")

#: How many of the first fields of each are stored.
_TIE_FIELDS, _BLOCK_FIELDS = 5, 9


class State(NamedTuple):
    problem: Problem
    known: History
    noisy: bool
    progress: bool
    history: bool
    journal: str | None
    rows: list[Row]
    pending: list[Array]
    seconds: float
    ending: Ending | None
    workers: int
    asks: int


def pack(state: State) -> dict[str, Any]:
    # What follows from the ties and their bounds is worked out again when the state is opened.
    blocks = [[*block][:_BLOCK_FIELDS] for block in (state.problem.limits or Limits([])).blocks if not block.is_bound]
    names, choices, ties, log = state.problem.space
    return {
        "version": VERSION,
        **{key: getattr(state.problem, key) for key in _PROBLEM_KEYS},
        **{name: _plain(state.problem.options[name]) for name in DEFAULTS},
        **{
            key: getattr(state, key)
            for key in ("noisy", "progress", "history", "journal", "seconds", "workers", "asks")
        },
        **{"names": names.text(), "takes_dict": names.is_dict, "shapes": names.shapes, "log": log},
        **{"choices": {i: [*choice] for i, choice in choices.items()}, "ties": [[*tie][:_TIE_FIELDS] for tie in ties]},
        "priors": _plain(state.problem.priors),
        "limits": (blocks, state.problem.options["ctol"]) if blocks else None,
        "known": _plain(list(zip(state.known.x, values_of(state.known), strict=True))),
        "evaluations": _plain(state.rows),
        "pending": _plain(state.pending),
        "ending": state.ending and {name: _plain(field) for name, field in state.ending.items()},
    }


def unpack(packed: dict[str, Any]) -> State:
    if packed["version"] > VERSION:
        raise InputError(f"the pickled Solver has the format version {packed['version']}; upgrade bobyqa to open it")
    if packed["version"] == 1:
        packed = _from_version_1(packed)
    options = {name: packed.get(name, default) for name, default in DEFAULTS.items()}
    problem = Problem(**{key: packed[key] for key in _PROBLEM_KEYS if key in packed}, options=options)
    names = Names(tuple(packed.get("names") or ()), packed.get("takes_dict", False), packed.get("shapes", ()))
    choices = {i: Choice(*choice) for i, choice in packed.get("choices", {}).items()}
    box = box_for_ties(problem.x0, problem.lower, problem.upper)
    ties = tuple(Tie._make([*tie, box, None]) for tie in packed.get("ties", ()))
    space = Space(names, choices, ties, tuple(packed.get("log", ())))
    problem = problem._replace(space=space, priors=Priors(*packed["priors"]) if packed.get("priors") else None)
    if limits := packed.get("limits"):
        problem = problem._replace(limits=Limits([Block(*block) for block in limits[0]])).with_options(ctol=limits[1])
    problem = with_bounds_of_ties(problem)
    known = gathered([x for x, _ in packed["known"]], [_value(value) for _, value in packed["known"]], len(problem.x0))
    rows = [Row(np.array(x), _value(value), *rest) for x, value, *rest in packed["evaluations"]]
    ending = packed["ending"] and {
        name: Status(field) if name == "status" else np.array(field) if isinstance(field, list) else field
        for name, field in packed["ending"].items()
    }
    settings = (packed[key] for key in ("noisy", "progress", "history", "journal"))
    return State(
        problem,
        known,
        *settings,
        rows,
        list(map(np.array, packed["pending"])),
        packed["seconds"],
        ending,
        packed["workers"],
        packed["asks"],
    )  # type: ignore[call-arg]


def _from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    return old | {
        "known": [(x, [f]) for x, f in zip(*old["known"], strict=True)],
        "evaluations": [(x, [f], run) for x, f, run in old["evaluations"]],
        "workers": 1,
        "asks": 0,
        "pending": [] if old["asked"] is None else [old["asked"]],
        "ending": {"status": Status.MAXTIME_REACHED} if old["timed_out"] else None,
    }


def _value(packed: list[Any]) -> Value:
    residuals, outputs, sizes = [*packed[1:], None, None, None][:3]
    residuals, outputs = (None if part is None else np.array(part, float) for part in (residuals, outputs))
    return Value(packed[0], residuals, outputs, sizes and tuple(sizes), *packed[4:])


def _plain(item: Any) -> Any:
    if isinstance(item, (np.ndarray, np.generic)):
        return item.tolist()
    if isinstance(item, (list, tuple)):
        return list(map(_plain, item))
    return int(item) if isinstance(item, Status) else item
