"""The report's table of limits: which of them bind at the best point, and at what price.

The evaluations decide both. A journal's multipliers may be 0, or far off, for a limit that binds."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._report.summary import as_text
from .effects import NOT_MEASURED, PREFERRED_STEP
from .prices import explain_slope, measure_prices

if TYPE_CHECKING:
    from .._report.history import Best
    from .._store.rows import Ending
    from .effects import Effect, Effects
    from .study import Study

YES, NO, UNCLEAR = "yes", "no", "unclear"

#: The best point lies on a limit, or near it, if the margin is under these shares of the most that the preferred step
#: of any variable does to the output.
ON, NEAR = 1e-4, 1e-2

#: A margin under so many times the output's scatter may be only noise.
WITHIN_NOISE = 3


class _Limit(NamedTuple):
    name: str
    value: float
    lower: float
    upper: float

    @property
    def margin(self) -> float:
        return min(self.value - self.lower, self.upper - self.value)


class Limits:
    def __init__(
        self, study: Study, best: Best, effects: Effects, found: dict[int, list[Effect | None]], ending: Ending | None
    ) -> None:
        """`found` has each variable's effects. `ending` is None unless the run has converged, since only then is it
        known which limits bind."""
        problem, x = study.problem, best.x
        self._study, self._effects, self._found, self._has_converged = study, effects, found, ending is not None
        #: The outputs come first, and then the variables that are on a bound.
        self._rows = [self._output_limit(name, best.outputs[k]) for k, name in enumerate(problem.output_names)]  # type: ignore[index]
        self._count = len(self._rows)
        self._bound = [i for i in found if x[i] in (problem.lower[i], problem.upper[i])]
        self._rows += [_Limit((problem.names or ())[i], x[i], problem.lower[i], problem.upper[i]) for i in self._bound]
        #: By row. One that can have a price, but whose price is not measured, has NaN.
        self._binds, self._prices = dict[int, str](), dict[int, float]()
        if ending is not None:
            stated = problem.sign * np.ravel(ending.get("multipliers", ()))
            self._stated = stated if stated.size == self._count else np.full(self._count, np.nan)
            self._slopes, self._is_bound = [*effects.slopes(1 + self._count)], np.isin(effects.continuous, self._bound)
            self._judge()

    def prices(self) -> dict[str, float]:
        """Those of the outputs' limits that the table shows, as it shows them."""
        shown = {k: price for k, price in self._prices.items() if k < self._count and np.isfinite(price)}
        return {self._rows[k].name: float(_as_text(price)) for k, price in shown.items()}

    def table(self) -> str:
        if not self._rows:
            return ""
        table: list[tuple[str, ...]] = [("name", "value", "lower", "upper", "margin", "binds", "price")]
        for k, row in enumerate(self._rows):
            figures = (f"{each:.6g}" if np.isfinite(each) else "" for each in (*row[1:], row.margin))
            price = _as_text(self._prices[k]) if k in self._prices else ""
            table.append((row.name, *figures, self._binds.get(k, ""), price))
        text = as_text([*zip(*(column for column in zip(*table, strict=True) if any(column[1:])), strict=True)])
        if self._prices:
            text += (
                f"\nA price is the rate at which the best {self._study.objective or 'cost'} changes as that limit rises"
            )
            text += ", with the discrete variables as they are." if self._study.problem.space.choices else "."
        elif not self._has_converged and any(np.isfinite(row.margin) for row in self._rows):
            text += "\nPrices are given only for a run that has converged with these limits."
        return text

    def _output_limit(self, name: str, value: float) -> _Limit:
        output = self._study.outputs[name]
        low, high = -np.inf if output.lower is None else output.lower, np.inf if output.upper is None else output.upper
        return _Limit(name, value, low, high)

    def _judge(self) -> None:
        """A limit that is only near binds if the slopes give it a price, and is slack if they need none from it."""
        self._binds = {k: self._by_margin(k) for k, row in enumerate(self._rows) if np.isfinite(row.margin)}
        # A limit on an output that only the discrete variables move has no slope, and so no price.
        close = [k for k in range(self._count) if self._binds.get(k, NO) != NO and self._effects.varies(1 + k)]
        prices = self._measure(close)
        needed = [k for k in close if self._binds[k] == YES or np.isfinite(prices[k])]
        if needed != close and explain_slope(self._slopes, [1 + k for k in needed], self._is_bound):
            self._binds |= {k: NO for k in close if k not in needed}
            prices = self._measure(needed)
        self._binds |= {k: YES for k, price in prices.items() if np.isfinite(price)}
        self._prices = {k: price for k, price in prices.items() if self._binds[k] == YES}

    def _by_margin(self, k: int) -> str:
        limit, effects = self._rows[k], self._effects
        if limit.margin <= 0:
            return YES
        if not effects.varies(1 + k):
            return NO
        found = ((self._found[i][1 + k], effects.preferred_step(i)) for i in effects.continuous)
        reaches = [abs(effect.change / effect.step) * step for effect, step in found if effect]
        reach = max(reaches, default=PREFERRED_STEP * abs(limit.value))
        if limit.margin <= ON * reach:
            return YES
        is_near = limit.margin <= NEAR * reach + WITHIN_NOISE * effects.noise(1 + k)
        return UNCLEAR if is_near or self._blocks_a_better_point(k) else NO

    def _blocks_a_better_point(self, k: int) -> bool:
        """Whether an evaluation was better than the best point, and broke this limit alone. A run with a loose
        tolerance may stop well short of a limit that binds."""
        changes, limits = self._effects.nearby(1 + self._count), self._rows[: self._count]
        values = changes[:, 1:] + [each.value for each in limits]
        is_broken = (values < [each.lower for each in limits]) | (values > [each.upper for each in limits])
        is_better = self._study.problem.sign * changes[:, 0] < -WITHIN_NOISE * self._effects.noise(0)
        return bool((is_better & is_broken[:, k] & (is_broken.sum(axis=1) == 1)).any())

    def _measure(self, outputs: list[int]) -> dict[int, float]:
        """The prices by row, if these outputs' limits are the ones that bind. A discrete variable has none, since its
        bound cannot rise by a little."""
        measured = measure_prices(self._slopes, [1 + k for k in outputs], self._is_bound, self._stated[outputs])
        by_variable = dict(zip(self._effects.continuous, measured[len(outputs) :], strict=True))
        prices = dict(zip(outputs, measured, strict=False))
        for k, i in enumerate(self._bound, self._count):
            if i not in self._study.problem.space.choices:
                prices[k] = by_variable.get(i, np.nan)
        return {k: price if self._is_possible(self._rows[k], price) else np.nan for k, price in prices.items()}

    def _is_possible(self, limit: _Limit, price: float) -> bool:
        """At a minimum, tightening a limit cannot help."""
        side = 1 if limit.value - limit.lower < limit.upper - limit.value else -1
        return bool(limit.lower == limit.upper or side * self._study.problem.sign * price > 0)


def _as_text(price: float) -> str:
    return f"{price:.3g}" if np.isfinite(price) else NOT_MEASURED
