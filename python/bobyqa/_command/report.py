"""`bobyqa report`: what a journal says so far. It makes no evaluation, and takes no lock."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from .._extras import import_extra
from .._input.checks import InputError
from .._report.history import labels
from .._report.status import Status, wording
from .._report.summary import summarise
from .._store.header import Wanted
from .._store.rows import Ending, as_fields
from .._store.table import read_table

if TYPE_CHECKING:
    from pathlib import Path

    from .._report.history import Best, History
    from .findings import Findings

MOST_REASONS = 5


def report(path: Path, plot: Path | None) -> None:
    """`path` is a journal, or the TOML file that made one."""
    findings = None
    if path.suffix.lower() == ".toml":
        from .findings import Findings
        from .study import read_study

        findings = Findings(read_study(path))
        table = findings.table
    else:
        try:
            table = read_table(str(path), Wanted())
        except OSError as error:
            raise InputError(
                f"the journal is {path}, which cannot be read ({error.strerror}); check the path"
            ) from None
    if table is None:
        print("There are no evaluations yet.")
        return
    history, ending = table.history, table.ending() if findings is None or findings.is_current else None
    if (best := findings.best(ending) if findings else history.best) is None:
        if findings and findings.has_none_within_bounds:
            print(
                _past(table.ending()), findings.change(), "None of the evaluations lies within its bounds and choices."
            )
        else:
            print(f"None of the {len(history.fun)} evaluations has a value.")
    else:
        details = findings.parts(best, ending) if findings else _outputs(history, best)
        fields = findings.fields(best) if findings else {}
        print(
            _summary(history, best, ending, fields | {"message": _message(table.ending(), best, findings)}),
            _standing(history, best, findings.violation if findings else None),
            *details,
            sep="\n\n",
        )
    reasons = [reason for row, reason in history.reasons.items() if row >= table.first_valid]
    causes = {reason.partition(";")[0]: reason for reason in reasons}
    for cause, count in Counter(each.partition(";")[0] for each in reasons).most_common(MOST_REASONS):
        print(f"\n{count} failed, most lately with {causes[cause]}")
    if plot is not None:
        import_extra("matplotlib", "--plot", "plot").use("agg")
        try:
            ((findings and best and findings.plot(best)) or history.plot()).savefig(plot)
        except ValueError as error:
            raise InputError(f"--plot is {plot}: {error}") from None


def _message(ending: Ending | None, best: Best, findings: Findings | None) -> str:
    """How the run ended, which no later change to its file alters."""
    unfinished = "The run has not finished: it is still going, or was stopped, or reached maxfev or maxtime."
    if findings and not findings.is_current:
        return f"{_past(ending)} {findings.change()}"
    if ending:
        return wording(ending["status"], ending.get("roughness", 0), 0, best.fun)
    return wording(Status.FTARGET_REACHED) if findings and findings.has_reached_target(best) else unfinished


def _past(ending: Ending | None) -> str:
    state = Status(ending["status"]).name.lower().replace("_", " ") if ending else ""
    return f"The run finished, with the status '{state}'." if ending else "The run has no recorded ending."


def _summary(history: History, best: Best, ending: Ending | None, more: dict[str, Any]) -> str:
    fields: dict[str, Any] = as_fields(ending, best.x.size) if ending else {}
    fields |= ({"params": best.params} if best.params else {}) | more
    fields |= {"x": best.x, "fun" if best.residuals is None else "cost": best.fun, "nfev": len(history.fun)}
    fields |= {"nfail": int(np.sum(~np.isfinite(history.fun)))}
    if "covariance" in fields:
        fields["stderr"] = np.sqrt(fields["covariance"].diagonal())
    return summarise(fields, list(history.names or (f"x{i + 1}" for i in range(best.x.size))), None)


def _standing(history: History, best: Best, judged_again: float | None) -> str:
    """`judged_again` is the best point's violation of the file's limits, if those are no longer the journal's."""
    violation, text = history._standing()[1], f"That is evaluation {best.row + 1}."
    if best.feasible is None:
        extreme = "highest" if "maximize" in history._task[1] else "lowest"
        return f"{text} It is the {extreme}, but this journal does not record which are feasible."
    if not best.feasible:
        least = judged_again if judged_again is not None or violation is None else violation[best.row]
        return f"{text} None is feasible, and its violation of {least:.3g} is the least."
    if judged_again is not None or (violation is not None and history._task[0]):  # earlier rows had other limits
        return f"{text} It is the best of those that are feasible."
    return text if violation is None else f"{text} It is the best of the {np.sum(violation == 0)} that are feasible."


def _outputs(history: History, best: Best) -> list[str]:
    if best.outputs is None:
        return []
    names = labels("output_", best.outputs, history.output_names)
    return ["\n".join(f"{name} = {value:.8g}" for name, value in zip(names, best.outputs, strict=True))]
