"""What the evaluations show round the best point: the table of what each variable does, and the limits."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._report.history import UNCOSTED, Value
from .._report.status import Status
from .._report.summary import as_text
from .._run.ledger import Ledger
from .effects import NOT_MEASURED, Effect, Effects
from .limits import Limits

if TYPE_CHECKING:
    from .._report.history import Best, History
    from .._store.rows import Ending
    from .._types import Array, Mask
    from .study import Study


class Sensitivity:
    def __init__(self, study: Study, rows: History, best: Best, ending: Ending | None) -> None:
        """`rows` hold f as it is minimised. `ending` is that of a run for the file as it is now, if one has ended."""
        problem, self._study, self._best = study.problem, study, best
        has_converged = ending is not None and ending["status"] is Status.CONVERGED
        is_used = np.isfinite(rows.fun) & (rows.x[:, list(problem.space.log)] > 0).all(axis=1)
        changes = self._changes(rows, is_used)
        self._names, columns = [*changes], [*changes.values()]
        is_smooth = has_converged and not (ending or {}).get("roughness")
        effects = Effects(problem, best.x, rows.x[is_used], columns, study.keeping["noisy"], is_smooth)
        self._found = {i: effects.of(i) for i in problem.free() if i not in problem.space.labels()}
        measured = {k for own in self._found.values() for k, effect in enumerate(own) if effect}
        self._may_be_random = not all(map(effects.knows_noise, measured))
        self.limits = Limits(study, best, effects, self._found, ending if has_converged else None)

    def _changes(self, rows: History, used: Mask) -> dict[tuple[str, str], Array]:
        """From the best point, by each output's part and name. The norm of a curve's row is its root mean square."""
        study, best = self._study, self._best
        changes = study.problem.sign * rows.fun[used] - best.fun
        if rows.residuals is not None and best.residuals is not None:  # the journal's costs may be of an earlier loss
            ledger = Ledger.open(study.problem._replace(limits=None))
            costs = [ledger.check(Value(UNCOSTED, own)).fun for own in (best.residuals, *rows.residuals[used])]
            changes = np.subtract(costs[1:], costs[0])
        columns, first = {("goal", study.objective or "cost"): changes[:, None]}, 0
        for k, name in enumerate(study.problem.output_names):
            columns["output", name] = rows.outputs[used, k, None] - best.outputs[k]  # type: ignore[index]
        for name, series in study.series.items():
            own = slice(first, first := first + series.kept.sum())
            scale = (1 if series.sigma is None else series.sigma[series.kept]) / np.sqrt(series.kept.sum())
            columns["curve", name] = scale * (rows.residuals[used, own] - best.residuals[own])  # type: ignore[index]
        return columns

    def effects(self) -> str:
        names, choices = self._study.problem.names or (), self._study.problem.space.choices
        table: list[tuple[str, ...]] = [("output", "variable", "step", "change", "as it rises")]
        for k, (part, output) in enumerate(self._names):
            is_curve = part == "curve" and self._study.series[output].kept.sum() > 1
            if (part, output) != ("output", self._study.objective):
                table += [
                    (output, names[i], *_cells(found[k], is_curve, i in choices)) for i, found in self._found.items()
                ]
        title = "What a step in one variable alone does at the best point, where the evaluations show it."
        title += " For a curve, the change is the root mean square over the data." * bool(self._study.series)
        if self._may_be_random:
            title += "\nThe evaluations do not show whether the program is random. If it is, so are these changes."
        return f"{title}\n{as_text(table)}" if len(table) > 1 else ""


def _cells(effect: Effect | None, is_curve: bool, is_discrete: bool) -> tuple[str, str, str]:
    if effect is None:
        return "", NOT_MEASURED, ""
    step = f"{effect.step:+.{10 if is_discrete else 3}g}"
    if is_curve or effect.change == 0:
        return step, f"{abs(effect.change):.2g}", ""
    way = "turns" if effect.turns else "rises" if (effect.change > 0) == (effect.step > 0) else "falls"
    return step, f"{effect.change:+.2g}", "" if effect.turns is None else way
