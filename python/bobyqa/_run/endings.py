"""What a stored run says about today's task: which of its rows were made for it, and what its result had."""

from __future__ import annotations

from copy import deepcopy
from functools import partial
from math import isfinite, nan
from typing import TYPE_CHECKING, Any

import numpy as np

from .._report.result import Result, set_status
from .._report.status import NOISY_SUCCESS, Status
from .._store.rows import DETAILS, KNOWN, Ending, Row, as_fields, ending_of
from .digits import Rounding
from .ledger import Ledger
from .plan import FINAL

if TYPE_CHECKING:
    from .._input.problem import Problem
    from .._types import Array
    from .plan import Plan

#: In place of the checksum of a task that is known to differ from today's. Checksums are never negative.
OTHER_TASK = -1

#: The share by which a cost may differ when it is worked out again from the same residuals.
COST_TOLERANCE = 1e-9


def under_todays_functions(rows: list[Row], problem: Problem) -> list[Row]:
    """The checksum of a task cannot cover a loss function or a tie. So each cost is worked out again, and a run is
    marked as another task's if its costs differ, or if its points break a tie."""
    foreign = set()
    if problem.space.ties and rows:
        is_broken = np.isnan(problem.untied(np.array([row.x for row in rows]))).any(axis=1)
        foreign = {rows[place].run for place in np.flatnonzero(is_broken).tolist() if rows[place].source != KNOWN}
    if callable(problem.options["loss"]):
        ledger, stored = Ledger.open(problem), np.array([row.value.fun for row in rows])
        rows = [row._replace(value=ledger.check(row.value)) for row in rows]
        # Residuals that have lost digits in a spreadsheet give a cost that differs by a few times as much.
        slack = COST_TOLERANCE * abs(stored) + 100 * Rounding(stored).error(stored)
        for row, cost, allowed in zip(rows, stored.tolist(), slack.tolist(), strict=True):
            if isfinite(cost) and not abs(row.value.fun - cost) <= allowed:
                foreign.add(row.run)
    return [row._replace(settings=OTHER_TASK) if row.run in foreign else row for row in rows] if foreign else rows


def is_reproduced(ending: Ending, result: Result) -> bool:
    """Whether a replay has come to the very figures that were stored."""
    found = ending_of(result)
    shared = found.keys() & ending.keys()
    return all(np.array_equal(np.ravel(found[name]), np.ravel(ending[name]), equal_nan=True) for name in shared)


def stored_fields(ending: Ending, result: Result, rows: list[Row], ledger: Ledger) -> Ending:
    """Those that a journal's ending gives. It holds them flat, so a result of the same task shows their shapes."""
    fields = as_fields(ending, result.x.size) | ({"nit": int(ending["nit"])} if "nit" in ending else {})
    if "multipliers" in result and result.status not in FINAL:  # those of a search that has just begun mean nothing
        fields["multipliers"] = np.full_like(result.multipliers, nan)
    for name in ("multipliers", *DETAILS):
        if name in ending and np.size(ending[name]) == np.prod(np.shape(result.get(name, ()))):
            fields[name] = np.reshape(ending[name], np.shape(result[name]))
    answer, valued = fields.pop("x", None), [row for row in rows if isfinite(row.value.fun)]
    if answer is None or not valued or "fun_error" in result:  # under noise the value is a mean of several rows
        return fields
    # The nearest row, since a spreadsheet may have taken digits from it.
    gaps = abs(np.array([row.x for row in valued]) / 2 - answer / 2)
    row = valued[np.argmin(np.max(gaps / np.maximum(gaps.max(axis=0), 5e-324), axis=1))]
    fields |= {"x": row.x, "fun": row.value.fun}
    fields |= {"residuals": row.value.residuals} if "residuals" in result else {}
    if constraints := ledger.constraints:
        values, is_feasible = constraints.values_at(row.x, row.value.outputs), result.feasible or "ctol" in ending
        described = constraints.describe(values, values, is_feasible)
        fields |= {name: described[name] for name in ("outputs", "maxcv", "feasible")}
    return fields


def restore(result: Result, fields: Ending, plan: Plan) -> None:
    """Gives a result the fields with which its run ended."""
    status, has_ended_alike = fields["status"], result.status is fields["status"]
    result["roughness"] = fields.get("roughness", result.roughness)
    is_noisy_success = plan.noisy and status is Status.CONVERGED and isfinite(result.get("fun_error", nan))
    set_status(result, status, result.message if has_ended_alike else NOISY_SUCCESS if is_noisy_success else None)
    result.update(deepcopy(fields))
    if fields.get("covariance") is not None and fields.get("stderr") is None:
        result["stderr"] = np.sqrt(abs(fields["covariance"].diagonal()))
    elif fields.get("stderr") is not None and "covariance" not in fields and not has_ended_alike:
        result.pop("covariance", None)
        problem = plan.problem
        is_plain = not (problem.priors or problem.space.ties or problem.limits or callable(problem.options["loss"]))
        result["_covariance"] = partial(_large_covariance, Result(fields), problem.options if is_plain else None)


def _large_covariance(stored: Result, options: dict[str, Any] | None) -> Array:
    """A pickle leaves out a covariance that is formed only when it is read. With the options of a plain fit, the
    Jacobian gives it again. Otherwise only its diagonal is known."""
    from .errors import errors_of_fit
    from .weights import Weights

    if options is None:
        return np.where(np.eye(stored.x.size, dtype=bool), stored.stderr**2, nan)
    jacobian: Any = stored.jacobian
    dense = Result(stored, jacobian=jacobian.toarray() if hasattr(jacobian, "toarray") else jacobian)
    return errors_of_fit(dense, Weights(stored.residuals, options))["covariance"]  # type: ignore[no-any-return]
