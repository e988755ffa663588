"""`bobyqa report`: what a journal says so far."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from .._extras import import_extra
from .._input.checks import InputError
from .._report.history import labels
from .._report.status import wording
from .._report.summary import summarise
from .._store.header import Wanted
from .._store.rows import Ending, as_fields
from .._store.table import read_table

if TYPE_CHECKING:
    from pathlib import Path

    from .._report.history import Best, History

MOST_REASONS = 5


def report(path: Path, plot: Path | None) -> None:
    try:
        table = read_table(str(path), Wanted())
    except OSError as error:
        raise InputError(f"the journal is {path}, which cannot be read ({error.strerror}); check the path") from None
    if table is None:
        print("There are no evaluations yet.")
        return
    history, ending = table.history, table.ending()
    if (best := history.best) is None:
        print(f"None of the {len(history.fun)} evaluations has a value.")
    else:
        print(_summary(history, best, ending), *_remarks(history, best), sep="\n\n")
    causes = {reason.partition(";")[0]: reason for reason in history.reasons.values()}
    for cause, count in Counter(each.partition(";")[0] for each in history.reasons.values()).most_common(MOST_REASONS):
        print(f"\n{count} failed, most lately with {causes[cause]}")
    if plot is not None:
        import_extra("matplotlib", "--plot", "plot").use("agg")
        try:
            history.plot().savefig(plot)
        except ValueError as error:
            raise InputError(f"--plot is {plot}: {error}") from None


def _summary(history: History, best: Best, ending: Ending | None) -> str:
    fields = as_fields(ending, best.x.size) if ending else {}
    fields |= {"x": best.x, "fun" if best.residuals is None else "cost": best.fun, "nfev": len(history.fun)}
    fields |= {"nfail": int(np.sum(~np.isfinite(history.fun)))}
    fields["message"] = (
        wording(ending["status"], ending.get("roughness", 0), 0, best.fun)
        if ending
        else "The run has not finished: it is still going, or was stopped, or reached a limit."
    )
    if "covariance" in fields:
        fields["stderr"] = np.sqrt(fields["covariance"].diagonal())
    return summarise(fields, list(history.names or (f"x{i + 1}" for i in range(best.x.size))), None)


def _remarks(history: History, best: Best) -> list[str]:
    remarks = [f"That is evaluation {best.row + 1}."]
    if best.feasible is None:
        remarks[0] += " It is the lowest, but this journal does not record which are feasible."
    elif history.violation is not None and best.feasible:
        remarks[0] += f" It is the best of the {np.sum(history.violation == 0)} that are feasible."
    elif history.violation is not None:
        remarks[0] += f" None is feasible, and its violation of {history.violation[best.row]:.3g} is the least."
    if best.outputs is not None:
        names = labels("output_", best.outputs, history.output_names)
        remarks.append("\n".join(f"{name} = {value:.8g}" for name, value in zip(names, best.outputs, strict=True)))
    return remarks
