"""What the folder of runs keeps between runs: the program's own outputs, and notes on what they meant."""

from __future__ import annotations

import json
import zlib
from contextlib import suppress
from threading import Lock
from typing import TYPE_CHECKING, Any

import numpy as np

from .outputs import Reading

if TYPE_CHECKING:
    from collections.abc import Mapping

    from .._types import Array
    from .study import Study

#: A line for each evaluation; what the journal's values were derived by; and the word that followed each output.
OUTPUTS, NOTES, UNITS = "outputs.jsonl", "study.json", "units.json"

_GOAL = "minimize or data"


class Archive:
    def __init__(self, study: Study) -> None:
        self._study, self._lock = study, Lock()
        self._notes, self._units = self._read(NOTES), self._read(UNITS)

    def _read(self, name: str) -> dict[str, Any]:
        with suppress(OSError, ValueError):
            if self._study.journal.stat().st_size:
                return dict(json.loads((self._study.runs / name).read_text()))
        return {}

    def _write(self, name: str, notes: Mapping[str, Any]) -> None:
        (new := self._study.runs / f"{name}.new").write_text(json.dumps(notes))
        new.replace(self._study.runs / name)

    def _marks(self) -> dict[str, Any]:
        study = self._study
        data = {name: np.array(each[: 1 + (each.sigma is not None)]).tolist() for name, each in study.series.items()}
        rows = [
            study.matching,
            *({heading: own.tolist() for heading, own in each.beside.items()} for each in study.series.values()),
        ]
        sums = (zlib.crc32(json.dumps(part).encode()) for part in ([study.objective, data], rows))
        return dict(zip((_GOAL, "rows"), sums, strict=True)) | {
            "columns": [bool(study.data), *study.problem.output_names]
        }

    def has_new_meaning(self) -> bool:
        """Whether the same outputs would now give other values than the journal has."""
        return any(self._notes.get(name, mark) != mark for name, mark in self._marks().items())

    def has_new_columns(self) -> bool:
        return bool(self._notes.get("columns", self._marks()["columns"]) != self._marks()["columns"])

    def begin(self) -> None:
        """Once the journal suits the study."""
        self._study.units.update(self._units)
        self.note(**self._marks())

    def note(self, **notes: Any) -> None:
        with self._lock:
            self._notes |= notes
            self._write(NOTES, self._notes)

    def is_best(self, x: Array) -> bool:
        """Whether the folder `best` is that point's, as far as is known."""
        return bool(self._notes.get("best", x.tolist()) == x.tolist())

    def add(self, x: Array, found: Mapping[str, Reading]) -> None:
        outputs = {name: {"values": each.values, "beside": dict(each.beside)} for name, each in found.items()}
        line = json.dumps({"point": self._study.problem.space.namer()(x), "outputs": outputs})  # type: ignore[misc]
        with self._lock, open(self._study.runs / OUTPUTS, "a", encoding="utf-8") as file:
            file.write(f"\n{line}")  # a line that a crash cut short thus spoils no other
            if self._study.units != self._units:
                self._units = dict(self._study.units)
                self._write(UNITS, self._units)

    def readings(self) -> dict[str, dict[str, Reading]]:
        """The latest at each point, by `key_of`."""
        readings = {}
        with suppress(OSError), open(self._study.runs / OUTPUTS, encoding="utf-8") as file:
            for line in file:
                with suppress(ValueError, KeyError, TypeError):
                    entry = json.loads(line)
                    readings[key_of(entry["point"])] = {name: Reading(**own) for name, own in entry["outputs"].items()}
        return readings


def key_of(point: Mapping[str, Any]) -> str:
    return json.dumps(
        {name: str(value) if isinstance(value, (str, bool)) else float(value) for name, value in point.items()},
        sort_keys=True,
    )
