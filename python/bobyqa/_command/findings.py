"""The parts of a report that need the TOML file: the best point for it, the choices, and the data."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from .._doors.keeping import make_plan
from .._report.curve_plot import Panel, plot_curves
from .._report.history import Value
from .._report.result import DISCRETE, FIXED
from .._report.summary import as_text
from .._run.ledger import Ledger, best_known
from .._store.header import Wanted
from .._store.table import read_table
from .archive import Archive, key_of
from .sensitivity import Sensitivity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._report.history import Best
    from .._store.rows import Ending
    from .study import Study

MOST_RESIDUALS = 5


class Findings:
    def __init__(self, study: Study) -> None:
        self._study, self._archive, problem = study, Archive(study), study.problem
        wanted = Wanted(problem.names or (), (), problem.space.labels())
        self.table = read_table(str(study.journal), wanted) if study.journal.exists() else None
        #: Whether the journal was written for the file as it is now.
        self.is_current, self._has_values = True, not self._archive.has_new_meaning()
        #: If the file has changed: by how much the best point breaks the limits that it has now.
        self.violation: float | None = None
        #: Whether some evaluations have values, but the variables can no longer be at any of their points.
        self.has_none_within_bounds = False
        if self.table is None or not self.table.history.fun.size:
            return
        self._rows = self.table.usable(problem.sign)
        if self._rows.names is None and self._rows.x.shape[1] == len(problem.x0):  # names such as x1 and x2
            self._rows.names = self.table.history.names = problem.names
        self._has_values &= (
            self._rows.names == problem.names and (self._rows.output_names or ()) == problem.output_names
        )
        residuals = self._rows.residuals
        self._has_values &= (0 if residuals is None else residuals.shape[1]) == sum(
            series.kept.sum() for series in study.series.values()
        ) or not np.isfinite(self._rows.fun).any()
        plan = make_plan(problem, study.keeping["known"], study.keeping["noisy"])._replace(spread=study.spread)
        self.is_current = self._has_values and self.table.counts["settings"][-1] == plan.settings()
        if self._has_values and not self.is_current:
            history, begins = self.table.history, {"row": 0.0}
            if best := best_known(problem, self._rows):
                row = np.flatnonzero((history.x == best[0].x).all(axis=1))[-1:] + 1
                begins = {"row": row.sum(), "f": problem.sign * best[0].value.fun, "violation": best[1]}
                self.violation = float(best[1])
            self.has_none_within_bounds = best is None and bool(np.isfinite(self._rows.fun).any())
            history._task = history.fun.size, begins

    def best(self, ending: Ending | None) -> Best | None:
        """For the file as it is now."""
        best = self._answer(ending) or (self.table.history.best if self.table else None)
        if best and self.violation is not None:
            best.feasible = self.violation == 0
        return best

    def _answer(self, ending: Ending | None) -> Best | None:
        """That of a finished run. The journal's lowest row may be another: its f leaves out any priors, and it judged
        each row by the tolerances that were known at the time."""
        if not (self.table and ending and "x" in ending):
            return None
        history = self.table.history
        is_answer = np.isclose(history.x, ending["x"], 1e-12, 0).all(axis=1) & np.isfinite(history.fun)
        return history._row(int(np.flatnonzero(is_answer)[-1])) if is_answer.any() else None

    def fields(self, best: Best) -> dict[str, Any]:
        problem = self._study.problem
        if not self._has_values:
            return {}
        sides = np.where(best.x <= problem.lower, -1, best.x >= problem.upper)
        sides[[i for i in problem.space.choices if not sides[i] or i in problem.space.labels()]] = DISCRETE
        sides[np.equal(problem.lower, problem.upper)] = FIXED
        return {"active_mask": sides, "params": problem.space.namer()(best.x)}  # type: ignore[misc]

    def parts(self, best: Best, ending: Ending | None) -> list[str]:
        if not self._has_values:
            return [
                f"The data, the variables or the outputs are not those of the run; run {self._study.path.name} again."
            ]
        with np.errstate(all="ignore"):  # a program may print a huge number as a penalty
            sensitivity = Sensitivity(self._study, self._rows, best, ending)
            parts = sensitivity.limits.table(), sensitivity.effects(), self._categories(best), self._misses(best)
        return [part for part in parts if part]

    def prices(self) -> dict[str, float]:
        """Those that the report gives for the outputs' limits."""
        if not (self.table and self.is_current and (best := self.best(ending := self.table.ending()))):
            return {}
        with np.errstate(all="ignore"):
            return Sensitivity(self._study, self._rows, best, ending).limits.prices()

    def has_reached_target(self, best: Best) -> bool:
        """The journal records no ending for this, since its rows show it."""
        target = self._study.problem.options["ftarget"]
        return bool(self.is_current and best.feasible and self._study.problem.sign * best.fun <= target)

    def change(self) -> str:
        """What to say if the file is no longer the one that the journal was written for."""
        return f"{self._study.path.name} has changed since." + " This is the best so far for it as it is now." * (
            self.violation is not None
        )

    def _categories(self, best: Best) -> str:
        problem, rows = self._study.problem, self._rows
        table: list[tuple[str, ...]] = [("variable", "choice", "evaluations", "best that is feasible")]
        ledger = Ledger.open(problem)
        slack = ledger.violation(best.x, ledger.check(Value(0, None, best.outputs))) * bool(best.feasible)
        is_feasible = np.isfinite(rows.fun)
        for k in np.flatnonzero(is_feasible) if rows.outputs is not None and problem.space.labels() else ():
            is_feasible[k] = ledger.violation(rows.x[k], ledger.check(Value(0, None, rows.outputs[k]))) <= slack  # type: ignore[index]
        for i, labels in problem.space.labels().items():
            for number, label in enumerate(labels):
                own = rows.fun[(rows.x[:, i] == number) & is_feasible]
                table.append(
                    (
                        (problem.names or ())[i],
                        label,
                        str(np.sum(rows.x[:, i] == number)),
                        f"{problem.sign * own.min():.6g}" if own.size else "",
                    )
                )
        return as_text(table) if len(table) > 1 else ""

    def _panels(self, best: Best) -> dict[str, tuple[Panel, list[int]]]:
        """For each output that is fitted, with the lines of its data."""
        study, first, panels = self._study, 0, {}
        found = self._archive.readings().get(key_of(study.problem.space.namer()(best.x)), {})  # type: ignore[misc]
        for name, series in study.series.items() if best.residuals is not None and self._has_values else ():
            kept, sigma = series.kept, None if series.sigma is None else series.sigma[series.kept]
            misses, first = -best.residuals[first : first + kept.sum()], first + kept.sum()  # type: ignore[index]
            heading = (study.matching.column(series, found[name]) if name in found else None) or next(
                iter(series.beside), None
            )
            x = np.array(series.lines, float)[kept] if heading is None else series.beside[heading][kept]
            curve = np.sort(x), (series.values[kept] - misses * (1 if sigma is None else sigma))[np.argsort(x)]
            with suppress(KeyError, IndexError):
                times = np.array(
                    found[name].beside[study.matching.headings(series._replace(beside={heading or "": x}))[0]]
                ) / (study.matching.scale or 1)
                is_shown = (times >= x.min()) & (times <= x.max())
                curve = (times[is_shown], np.array(found[name].values)[is_shown]) if is_shown.sum() > x.size else curve
            panel = Panel(x, series.values[kept], misses, *curve, sigma=sigma, labels=(heading or "line", name))
            panels[name] = panel, np.array(series.lines)[kept].tolist()
        return panels

    def _misses(self, best: Best) -> str:
        rows = []
        for name, (panel, lines) in self._panels(best).items():
            model = panel.data - panel.residuals * (1 if panel.sigma is None else panel.sigma)
            for k, miss in enumerate(panel.residuals):
                place = "" if panel.labels[0] == "line" else f"{panel.labels[0]} = {panel.x[k]:.6g}"
                size = f"{miss:.3g}" + " sigma" * (panel.sigma is not None)
                rows.append((abs(miss), (name, str(lines[k]), place, f"{panel.data[k]:.6g}", f"{model[k]:.6g}", size)))
        table: list[tuple[str, ...]] = [
            ("output", "line", "at", "measured", "model", "residual"),
            *(row for _, row in sorted(rows, reverse=True)[:MOST_RESIDUALS]),
        ]
        return f"The largest residuals, as measured less model:\n{as_text(table)}" if rows else ""

    def plot(self, best: Best) -> Figure | None:
        """None unless there are data."""
        return plot_curves([panel for panel, _ in panels.values()]) if (panels := self._panels(best)) else None
