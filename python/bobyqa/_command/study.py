"""What a TOML file asks for. docs/command.md lists its keys."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._input.bounds import Reading as BoxReading
from .._input.checks import InputError, count
from .._input.options import DEFAULTS, LISTS
from .._input.reader import read_problem
from .._input.space import RESTRICTIONS
from .._input.starts import Spread, read_starts
from .._report.history import UNCOSTED, Value
from .._store.text import decoded
from .keys import FLAG, LIST, NUMBER, TABLE, TEXT, checked, either, read_toml, suggestion
from .matching import Matching, read_matching
from .measurements import Measurements, Series, read_measurements
from .outputs import PRINTED, EvaluationError, MismatchError, Output, Reading, differ_by_prefix, read_output
from .program import Program, inside
from .variables import read_variables

if TYPE_CHECKING:
    from collections.abc import Mapping
    from pathlib import Path

    from .._input.problem import Problem
    from .._types import Array

#: The table of options, other than those that the data give.
_OPTIONS = {
    name: either(NUMBER, TABLE) if name in LISTS else {bool: FLAG, str: TEXT}.get(type(default), NUMBER)
    for name, default in DEFAULTS.items()
    if name not in ("counts", "nan_policy")
}
_GOALS = ("minimize", "maximize", "data")
_KEYS = _OPTIONS | {
    **dict.fromkeys(("workers", "budget", "seed", "timeout", "match_scale"), NUMBER),
    **dict.fromkeys((*_GOALS, "known", "match", "stdin"), TEXT),
    **dict.fromkeys(("templates", "variables", "outputs"), TABLE),
    **{"noisy": FLAG, "recheck": FLAG, "command": either(TEXT, LIST), "files": LIST, "exit_codes": LIST},
}


class Study(NamedTuple):
    path: Path
    journal: Path
    program: Program
    outputs: dict[str, Output]
    #: The output to minimise or maximise, or else the data to fit.
    objective: str | None
    data: Measurements | None
    matching: Matching
    problem: Problem
    spread: Spread | None
    #: The settings that are not the problem's.
    keeping: dict[str, Any]
    #: The word that followed each output when it was first read.
    units: dict[str, str]

    @property
    def runs(self) -> Path:
        return self.path.with_suffix(".runs")

    @property
    def series(self) -> dict[str, Series]:
        return self.data.series if self.data else {}

    def evaluate(self, values: Mapping[str, Any], folder: Path) -> dict[str, Reading]:
        earlier = self.program.run(values, folder)
        texts, found = dict[str, tuple[str, int]](), {}
        for name, output in self.outputs.items():
            try:
                if output.file not in texts:
                    texts[output.file] = read_output_file(folder / output.file, earlier.get(output.file, b""))
            except (OSError, InputError):
                raise MismatchError(f"the output {name} was not found: {output.file} is missing, or no text") from None
            text, old_lines = texts[output.file]
            others = self.matching.headings(self.series[name]) if name in self.series else ()
            found[name] = output.read(text, name in self.series, old_lines, others, self.matching.heading is not None)
            if differ_by_prefix(unit := found[name].unit, first := self.units.setdefault(name, unit)):
                raise EvaluationError(f"the output {name} is in {unit!r}, but was in {first!r}; print it in one unit")
        return found

    def value(self, found: Mapping[str, Reading]) -> Value:
        """As the search takes it."""
        names = self.problem.output_names
        outputs = (np.array([found[name].values[-1] for name in names]), (len(names),)) if names else ()
        if self.objective is not None:
            return Value(self.problem.sign * found[self.objective].values[-1], None, *outputs)
        return Value(UNCOSTED, np.concatenate([self._residuals(name, found[name]) for name in self.series]), *outputs)

    def _residuals(self, name: str, reading: Reading) -> Array:
        series = self.series[name]
        gaps = self.matching.model(name, series, reading) - series.values
        return (gaps / (1 if series.sigma is None else series.sigma))[series.kept]


def read_output_file(path: Path, earlier: bytes = b"") -> tuple[str, int]:
    """Its text, with the count of its lines that were there already, if the program only added to it."""
    data = path.read_bytes()
    text = str(decoded(data, path.name))
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    return text, len(earlier.splitlines()) if len(data) > len(earlier) and data.startswith(earlier) else 0


def read_study(path: Path) -> Study:
    path = path.absolute()
    table = checked("", read_toml(path), _KEYS)
    for name in ("variables", "outputs"):
        for stray in (key for key, entry in table.get(name, {}).items() if key in _KEYS and type(entry) is not dict):
            raise InputError(f"{name}.{stray} is not a table; if it is the setting, move it above [variables]")
    if len(goals := [goal for goal in _GOALS if goal in table]) != 1:
        raise InputError(
            'give one of minimize or maximize = "the name of an output", and data = "a file to fit the outputs to"'
        )
    outputs = {name: read_output(name, entry) for name, entry in table.get("outputs", {}).items()}
    if (objective := None if "data" in table else table[goals[0]]) is not None and objective not in outputs:
        if outputs or not objective.strip():
            raise InputError(
                f"{goals[0]} is {objective!r}, which is not among [outputs]; "
                f"add it, or {suggestion(objective, outputs)}"
            )
        outputs[objective] = Output(objective)
    data = read_measurements(path.parent / table["data"], outputs) if "data" in table else None
    matching = read_matching(table.get("match"), table.get("match_scale"), data, outputs)
    problem, spread = _problem(table, _limits(outputs, objective, data.series if data else {}), data)
    keeping = {
        "noisy": table.get("noisy", False),
        "recheck": table.get("recheck", True),
        "workers": table.get("workers", 1),
    }
    keeping["known"] = path.parent / table["known"] if "known" in table else None
    written = {inside(f"outputs.{name}.file", output.file) for name, output in outputs.items()} | {PRINTED}
    journal = path.with_suffix(".csv")
    given = table.get("data", ""), table.get("known", ""), *table.get("files", ()), *table.get("templates", ())
    if journal in {path.parent / name for name in given if isinstance(name, str)}:
        journal = path.with_suffix(".journal.csv")
    program = Program(table, path.parent, problem.space.namer()(np.array(problem.x0)), written)  # type: ignore[misc]
    return Study(path, journal, program, outputs, objective, data, matching, problem, spread, keeping, {})


def _problem(table: dict[str, Any], limits: dict[str, Any], data: Measurements | None) -> tuple[Problem, Spread | None]:
    settings = {name: table[name] for name in _OPTIONS if name in table}
    settings |= read_variables(table.get("variables", {}), "budget" in table)
    series, sign = [*data.series.values()] if data else [], -1 if "maximize" in table else 1
    if any(each.sigma is not None for each in series):
        settings.setdefault("absolute_sigma", True)
    if table.get("loss") == "poisson":
        if not data or settings.get("absolute_sigma"):
            raise InputError('loss is "poisson"; give data that are counts, with no sigma')
        settings["counts"] = np.concatenate([each.values[each.kept] for each in series])
    if "ftarget" in settings:
        settings["ftarget"] *= sign
    problem = read_problem(**settings, least_squares=bool(data), output_bounds=limits or None)._replace(sign=sign)
    if "budget" not in table:
        if "seed" in table:
            raise InputError("seed chooses the starts of a search with a budget; give budget too, or leave it out")
        return problem, None
    budget, box = count("budget", table["budget"]), (None, settings.get("lower"), settings.get("upper"))
    restrictions = {name: settings.get(name) for name in RESTRICTIONS}
    spread = read_starts(box, settings["x0"], None, table.get("seed"), budget, BoxReading.PAIRS, **restrictions)[0]
    return problem.with_options(maxfev=budget) if table.get("noisy") else problem, spread


def _limits(outputs: dict[str, Output], objective: str | None, data: dict[str, Series]) -> dict[str, Any]:
    """An output that has no limits and no other use is kept in the journal, as a constraint that always holds."""
    limits = {}
    for name, output in outputs.items():
        is_limited = (output.lower, output.upper) != (None, None)
        if is_limited and name in data:
            raise InputError(f"outputs.{name} is fitted to the data, so it can have no limits; leave them out")
        if is_limited or (name != objective and name not in data):
            limits[name] = output.lower, output.upper
    return limits
