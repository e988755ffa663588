"""The parts of a report that need the TOML file: the limits and their prices, the influences, and the data."""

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
from .influence import SHARE, Influence, fit_influence

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._report.history import Best
    from .._store.rows import Ending
    from .._types import Array
    from .study import Study

MOST_RESIDUALS, MOST_INFLUENCES = 5, 8

#: A limit binds if its margin is under this share of what a step in the variables does to it.
BINDING = 1e-2


class Findings:
    def __init__(self, study: Study) -> None:
        self._study, self._archive, problem = study, Archive(study), study.problem
        wanted = Wanted(problem.names or (), (), problem.space.labels())
        self.table = read_table(str(study.journal), wanted) if study.journal.exists() else None
        #: Whether the journal was written for the file as it is now.
        self.is_current, self._has_values = True, not self._archive.has_new_meaning()
        if self.table is None or not self.table.history.fun.size:
            return
        self._rows = self.table.usable(problem.sign)
        self._has_values &= (
            self._rows.names == problem.names and (self._rows.output_names or ()) == problem.output_names
        )
        plan = make_plan(problem, study.keeping["known"], study.keeping["noisy"])._replace(spread=study.spread)
        self.is_current = self._has_values and self.table.counts["settings"][-1] == plan.settings()
        if self._has_values and not self.is_current:
            history, begins = self.table.history, {"row": 0.0}
            if best := best_known(problem, self._rows):
                row = np.flatnonzero((history.x == best[0].x).all(axis=1))[-1:] + 1
                begins = {"row": row.sum(), "f": problem.sign * best[0].value.fun, "violation": best[1]}
            history._task = history.fun.size, begins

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
            return [f"The data, the variables or the outputs have changed since; run {self._study.path.name} again."]
        places, steps, influence = self._influence(best)
        parts = (
            []
            if self.is_current
            else [f"{self._study.path.name} has changed since the run. This is the best so far for it as it is now."]
        )
        parts += [self._limits(best, ending, places, steps, influence), self._ranking(best, places, steps, influence)]
        return [part for part in (*parts, self._categories(best), self._misses(best)) if part]

    def _influence(self, best: Best) -> tuple[list[int], Array, Influence]:
        """The variables that have an order, a step for each, and what that does to f, the outputs and residuals."""
        problem, rows = self._study.problem, self._rows
        labels, (lower, upper) = [*problem.space.labels()], np.array([problem.lower, problem.upper])
        places = [i for i in problem.free() if i not in labels]
        is_log = np.isin(places, problem.space.log)
        sizes = np.where(np.isfinite(upper - lower), upper - lower, np.maximum(abs(best.x), np.abs(problem.x0)))[places]
        steps = SHARE * np.where(is_log, best.x[places], np.where(sizes > 0, sizes, 1))
        is_used = np.isfinite(rows.fun) & (rows.x[:, labels] == best.x[labels]).all(axis=1)
        moves = (rows.x[is_used] - best.x)[:, places] / steps
        moves[:, is_log] = np.log1p(SHARE * moves[:, is_log]) / np.log1p(SHARE)
        parts: list[tuple[Any, Any]] = [
            (problem.sign * rows.fun[:, None], best.fun),
            (rows.outputs, best.outputs),
            (rows.residuals, best.residuals),
        ]
        return (
            places,
            steps,
            fit_influence(moves, np.hstack([(each - own)[is_used] for each, own in parts if each is not None])),
        )

    def _limits(self, best: Best, ending: Ending | None, places: list[int], steps: Array, influence: Influence) -> str:
        """A price is the run's multiplier; or until it has ended, what the slopes so far imply."""
        study, problem = self._study, self._study.problem
        slopes, values = np.nan_to_num(influence.slopes), () if best.outputs is None else best.outputs
        rows = [
            (name, value, study.outputs[name].lower, study.outputs[name].upper, slopes[:, 1 + k])
            for k, (name, value) in enumerate(zip(problem.output_names, values, strict=True))
        ]
        for k, i in enumerate(places):
            if best.x[i] in (problem.lower[i], problem.upper[i]):
                rows.append(
                    (
                        (problem.names or ())[i],
                        best.x[i],
                        problem.lower[i],
                        problem.upper[i],
                        steps[k] * np.eye(len(places))[k],
                    )
                )
        margins = [
            min(np.inf if low is None else value - low, np.inf if high is None else high - value)
            for _, value, low, high, _ in rows
        ]
        stated = problem.sign * np.ravel((ending or {}).get("multipliers", np.full(len(values), np.nan)))
        binding = [
            k
            for k, row in enumerate(rows)
            if (
                stated[k] != 0
                if k < len(values) and np.isfinite(stated[k])
                else margins[k] <= BINDING * np.linalg.norm(row[4])
            )
        ]
        is_smooth = np.array([i not in problem.space.choices for i in places], bool)
        normals, prices = np.reshape([rows[k][4] for k in binding], (len(binding), len(places))), np.zeros(len(rows))
        prices[binding] = np.linalg.lstsq(normals[:, is_smooth].T, slopes[is_smooth, 0], rcond=None)[0]
        prices[: len(values)] = np.where(np.isfinite(stated), stated, prices[: len(values)])
        table: list[tuple[str, ...]] = [("name", "value", "lower", "upper", "margin", "binds", "price")]
        for k, (name, value, low, high, _) in enumerate(rows):
            figures = (
                f"{each:.6g}" if each is not None and np.isfinite(each) else ""
                for each in (value, low, high, margins[k])
            )
            table.append((name, *figures, "yes" * (k in binding), f"{prices[k]:.3g}" * bool(prices[k])))
        note = f"The price of a limit is the change in {study.objective or 'the cost'} if that limit rises by 1."
        return f"{as_text(table)}\n{note * bool(prices.any())}".rstrip() if rows else ""

    def _ranking(self, best: Best, places: list[int], steps: Array, influence: Influence) -> str:
        study, names, largest = self._study, self._study.problem.names or (), influence.largest()
        first = 1 + len(study.problem.output_names)
        columns = {
            name: largest[:, k] for k, name in enumerate([study.objective or "cost", *study.problem.output_names])
        }
        for name, series in study.series.items():
            scatter = 1 if series.sigma is None else series.sigma[series.kept]
            columns[name] = np.sqrt(np.mean((largest[:, first : first + series.kept.sum()] * scatter) ** 2, axis=1))
            first += series.kept.sum()
        table: list[tuple[str, ...]] = [("output", "variable", "step", "change", "as it rises")]
        for column, (output, changes) in enumerate(columns.items()):
            for k in (k for k in np.argsort(-np.nan_to_num(changes))[:MOST_INFLUENCES] if np.isfinite(changes[k])):
                slope, bend = influence.slopes[k, column], influence.bends[k, column]
                way = (
                    ""
                    if output in study.series
                    else "turns"
                    if abs(bend) > abs(slope)
                    else "rises"
                    if slope > 0
                    else "falls"
                )
                is_nil = changes[k] <= 1e-3 * np.nanmax(changes)
                table.append(
                    (
                        output,
                        names[places[k]],
                        f"{steps[k]:.3g}",
                        "0" if is_nil else f"{changes[k]:.2g}",
                        "" if is_nil else way,
                    )
                )
        title = (
            "What a step in each variable does near the best point, most first. These are estimates from the "
            "evaluations so far."
        )
        return f"{title}\n{as_text(table)}" if len(table) > 1 else ""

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
