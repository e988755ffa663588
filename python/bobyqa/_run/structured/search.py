"""A fit by its Jacobian, which is given or sparse. The usual method takes over on any doubt, and for intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..._input.problem import MOST_DENSE_VARIABLES
from ..._input.structure import Structure
from ..._report.status import Status
from ..script import Script
from .marquardt import Marquardt

if TYPE_CHECKING:
    from ..._report.result import Result
    from ..script import Steps


class JacobianSearch(Script):
    def steps(self) -> Steps[Result]:
        plan, structure = self.plan, self.problem.structure or Structure()
        found = yield from self.follow(first := Marquardt(plan, self.ledger, self._begin))
        has_failed = found.status in (Status.STALLED, Status.NO_FINITE_VALUE)
        if len(self.problem.free()) > MOST_DENSE_VARIABLES:
            if not (found.status is Status.STALLED and structure.jac):
                return found
            measured = plan.after(found).with_structure(structure._replace(jac=None))
            return (yield from self.follow(Marquardt(measured, self.ledger, self._begin)))
        if has_failed or (found.success and self.problem.options["intervals"] is not None):
            usual = plan if first.has_lost_scale else plan.after(found)
            return (yield from self.follow(self.begin(usual.with_structure(None)._replace(is_dense=True))))
        if found.success and structure.jac and (unused := self._unused()):
            self.ledger.remark("steps", f"{unused} had no effect, since the steps came from jac.")
        return found

    def _unused(self) -> str:
        return " and ".join(
            ["npt"] * bool(self.problem.options["npt"])
            + ["rhobeg"] * (any(self.problem.rhobeg) and not self.plan.is_local)
        )
