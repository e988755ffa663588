"""What a TOML file asks for. docs/command.md lists its keys."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._input.checks import InputError, shown
from .._store.text import decoded
from .keys import FLAG, LIST, NUMBER, TABLE, TEXT, checked, either, read_toml
from .measurements import Series, read_measurements
from .outputs import PRINTED, EvaluationError, Output, differ_by_prefix, read_output
from .program import Program, inside

if TYPE_CHECKING:
    from collections.abc import Mapping
    from pathlib import Path

#: Those that go to the solver as they are.
_SETTINGS = {
    **dict.fromkeys(("workers", "maxfev", "maxtime", "ftarget", "ftol", "fatol", "ctol", "errordef"), NUMBER),
    **{"noisy": FLAG, "absolute_sigma": FLAG, "loss": TEXT, "f_scale": NUMBER, "quantile": NUMBER},
    "intervals": either(NUMBER, TABLE),
}
_KEYS = _SETTINGS | {
    **{"command": either(TEXT, LIST), "templates": TABLE, "files": LIST, "stdin": TEXT},
    **{"timeout": NUMBER, "exit_codes": LIST, "minimize": TEXT, "data": TEXT, "variables": TABLE, "outputs": TABLE},
}
_VARIABLE = {"start": NUMBER, "lower": NUMBER, "upper": NUMBER, "log": FLAG, "rhobeg": NUMBER, "rhoend": NUMBER}


class Study(NamedTuple):
    path: Path
    journal: Path
    program: Program
    outputs: dict[str, Output]
    #: The output to minimise, or else the data to fit.
    objective: str | None
    data: dict[str, Series]
    #: The arguments of `Solver`.
    settings: dict[str, Any]
    #: The word that followed each output when it was first read.
    units: dict[str, str]

    def evaluate(self, values: Mapping[str, float], folder: Path) -> dict[str, list[float]]:
        earlier = self.program.run(values, folder)
        texts, found = dict[str, tuple[str, int]](), {}
        for name, output in self.outputs.items():
            try:
                if output.file not in texts:
                    texts[output.file] = _text(folder / output.file, earlier.get(output.file, b""))
            except (OSError, InputError):
                raise EvaluationError(
                    f"the output {name} was not found: {output.file} is missing, or no text"
                ) from None
            text, old_lines = texts[output.file]
            found[name], unit = output.read(text, len(self.data[name].values) if name in self.data else None, old_lines)
            if differ_by_prefix(unit, first := self.units.setdefault(name, unit)):
                raise EvaluationError(f"the output {name} is in {unit!r}, but was in {first!r}; print it in one unit")
        return found

    def value(self, found: Mapping[str, list[float]]) -> Any:
        """As the solver takes it."""
        main: Any = found[self.objective][0] if self.objective else None
        if self.data:
            gaps = [
                ((found[name] - values) / (1 if sigma is None else sigma))[~np.isnan(values)]
                for name, (values, sigma) in self.data.items()
            ]
            main = np.concatenate(gaps)
        limited = self.settings["output_bounds"]
        return (main, {name: found[name][0] for name in limited}) if limited else main


def _text(path: Path, earlier: bytes) -> tuple[str, int]:
    """With the count of its lines that were there already, if the program only added to it."""
    data = path.read_bytes()
    text = str(decoded(data, path.name)).replace("\r\n", "\n").replace("\r", "\n")
    return text, len(earlier.splitlines()) if len(data) > len(earlier) and data.startswith(earlier) else 0


def read_study(path: Path) -> Study:
    path = path.absolute()
    table = read_toml(path)
    for word in table.keys() & {"maximize", "maximise"}:
        raise InputError(f"{word} is not a setting; have the program print the negative too, and minimize that")
    checked("", table, _KEYS)
    if ("minimize" in table) == ("data" in table):
        raise InputError('give one of minimize = "the name of an output", and data = "a file to fit the outputs to"')
    for name in ("variables", "outputs"):
        for stray in (key for key, entry in table.get(name, {}).items() if key in _KEYS and type(entry) is not dict):
            raise InputError(f"{name}.{stray} is not a table; if it is the setting, move it above [variables]")
    outputs = {name: read_output(name, entry) for name, entry in table.get("outputs", {}).items()}
    if (objective := table.get("minimize")) is not None and objective not in outputs:
        if outputs or not objective.strip():
            raise InputError(f"minimize is {objective!r}, which is not among {list(outputs)}; add it to [outputs]")
        outputs[objective] = Output(objective)
    data = read_measurements(path.parent / table["data"], outputs) if "data" in table else {}
    settings = {name: table[name] for name in _SETTINGS if name in table} | _variables(table.get("variables", {}))
    settings |= {"least_squares": bool(data), "output_bounds": _limits(outputs, objective, data) or None}
    if any(series.sigma is not None for series in data.values()):
        settings.setdefault("absolute_sigma", True)
    if table.get("loss") == "poisson":
        if not data or settings.get("absolute_sigma"):
            raise InputError('loss is "poisson"; give data that are counts, with no sigma')
        settings["counts"] = np.concatenate([values[~np.isnan(values)] for values, _ in data.values()])
    written = {inside(f"outputs.{name}.file", output.file) for name, output in outputs.items()} | {PRINTED}
    journal = path.with_suffix(".csv")
    if journal in {
        path.parent / name for name in (table.get("data", ""), *table.get("files", ()), *table.get("templates", ()))
    }:
        journal = path.with_suffix(".journal.csv")
    program = Program(table, path.parent, settings["x0"], written)
    return Study(path, journal, program, outputs, objective, data, settings, {})


def _variables(tables: dict[str, Any]) -> dict[str, Any]:
    if not tables:
        raise InputError("[variables] is missing or empty; add a line such as width = { start = 1, lower = 0 }")
    for name, table in tables.items():
        if "start" not in checked(f"variables.{name}", table, _VARIABLE):
            raise InputError(f"variables.{name} has no start; give one, as in {name} = {{ start = 1 }}")
        if not table.get("lower", -np.inf) <= table["start"] <= table.get("upper", np.inf):
            raise InputError(f"variables.{name} is {shown(table)}; keep lower <= start <= upper")
    by_key = {key: {name: table[key] for name, table in tables.items() if key in table} for key in _VARIABLE}
    return {"x0": by_key.pop("start")} | {key: entries for key, entries in by_key.items() if entries}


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
