"""The report on a run, for a terminal or a notebook."""

from __future__ import annotations

from html import escape
from math import floor, isfinite, isnan, log10
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from collections.abc import Mapping

#: Rows of cells. The first is the header.
Table = list[tuple[str, ...]]

STATES = {-1: "lower", 0: "", 1: "upper", 2: "fixed", 3: "tied", 4: "discrete"}
STRONG_CORRELATION, MOST_CORRELATIONS = 0.7, 10


class Summary(str):
    """The report as text. A notebook shows it as HTML."""

    parts: list[str | Table]

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        """The classes keep a notebook from reading a name with dollar signs as a formula."""
        parts = (f"<p>{escape(part)}</p>" if isinstance(part, str) else _as_html(part) for part in self.parts)
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts).replace("$", "<span>$</span>")}</div>'


def summarise(result: Mapping[str, Any], names: list[str], dof: int | None) -> Summary:
    parts = [result.get("message", ""), _figures(result, dof), _statistics(result, dof), _estimates(result, names)]
    parts += [_correlations(result.get("covariance"), names), _constraints(result)]
    kept = [part if isinstance(part, str) else _without_empty_columns(part) for part in parts if len(part) > 1]
    summary = Summary("\n\n".join(part if isinstance(part, str) else as_text(part) for part in kept))
    summary.parts = kept
    return summary


def _figures(result: Mapping[str, Any], dof: int | None) -> str:
    loss, is_fit = result.get("loss"), "cost" in result
    figures = [f"cost {result['cost']:.8g}" + f" ({loss})" * bool(loss) if is_fit else f"f {result['fun']:.10g}"]
    if dof is not None:
        figures.append(f"{dof} degrees of freedom")
    if dof is not None and dof > 0 and loss in (None, "poisson"):
        figures.append(f"reduced {'deviance' if loss else 'chi-squared'} {2 * result['cost'] / dof:.6g}")
    if "nfev" in result:
        figures.append(f"{result['nfev']} evaluations" + f" ({result['nfail']} failed)" * bool(result["nfail"]))
    return ", ".join(figures)


def _statistics(result: Any, dof: int | None) -> str:
    if not dof or dof < 0 or result.get("loss") in ("l1", "max") or not isfinite(result["cost"]):
        return ""
    figures = {
        "deviance" if result.get("loss") == "poisson" else "chi-squared": result.chisqr,
        "AIC": result.aic,
        "BIC": result.bic,
    }
    figures |= {"R-squared": result.rsquared} if hasattr(result, "rsquared") else {}
    return ", ".join(f"{name} {value:.6g}" for name, value in figures.items())


def shown_values(result: Mapping[str, Any]) -> list[Any]:
    """One for each entry of x, with each choice as it was given."""
    parts = (
        each.ravel().tolist() if isinstance(each, np.ndarray) else [each] for each in result.get("params", {}).values()
    )
    return [value for part in parts for value in part] or result["x"].tolist()


def _estimates(result: Mapping[str, Any], names: list[str]) -> Table:
    n = len(names)
    errors = np.full(n, np.nan) if result.get("stderr") is None else result["stderr"]
    levels, ends = result.get("levels", np.zeros(n)), result.get("intervals", np.full((n, 2), np.nan))
    rows: Table = [("name", "value", "stderr", "level", "from", "to", "bound")]
    for name, value, error, level, pair, side in zip(
        names, shown_values(result), errors, levels, ends, result.get("active_mask", [0] * n), strict=True
    ):
        scale = error if isfinite(error) else (pair[1] - pair[0]) / 4
        interval = (
            [f"{100 * level:.8g}%", *(_digits(end, scale) for end in pair)]
            if level and side not in (2, 4)
            else [""] * 3
        )
        text = _digits(value, scale) if isinstance(value, float) else str(getattr(value, "__name__", value))
        rows.append((name, text, _figure(error, 3), *interval, STATES[side]))
    return rows


def _correlations(covariance: Any, names: list[str]) -> Table:
    rows: Table = [("correlated", "with", "by")]
    if covariance is not None:
        with np.errstate(all="ignore"):
            stderr = np.sqrt(covariance.diagonal())
            correlation = np.nan_to_num(np.triu(covariance / stderr / stderr[:, None], 1))
        pairs = sorted(
            np.argwhere(abs(correlation) > STRONG_CORRELATION).tolist(), key=lambda p: -abs(correlation[p[0], p[1]])
        )
        rows += [(names[i], names[j], f"{correlation[i, j]:.3f}") for i, j in pairs[:MOST_CORRELATIONS]]
    return rows


def _constraints(result: Mapping[str, Any]) -> Table:
    rows: Table = [("constraint", "value", "lower", "upper", "margin", "multiplier")]
    for i, (name, (low, high)) in enumerate(result.get("limits", {}).items()):
        value, multiplier = float(result["outputs"][i]), result["multipliers"][i]
        limits = (f"{limit:.6g}" if isfinite(limit) else "" for limit in (low, high))
        rows.append((name, f"{value:.6g}", *limits, _figure(min(value - low, high - value), 3), _figure(multiplier, 4)))
    return rows


def _figure(value: float, digits: int) -> str:
    return "" if isnan(value) else f"{value + 0:.{digits}g}"


def _digits(value: float, error: float) -> str:
    """Six, or as many as its error needs."""
    is_known = error > 0 and isfinite(error) and isfinite(value) and value != 0
    needed = floor(log10(abs(value)) - log10(error)) + 3 if is_known else 0
    return f"{value:.{min(max(needed, 6), 15)}g}"


def _without_empty_columns(table: Table) -> Table:
    return list(zip(*(column for column in zip(*table, strict=True) if any(column[1:])), strict=True))


def as_text(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in table)
    return "\n".join("  ".join(line).rstrip() for line in lines)


def _as_html(table: Table) -> str:
    tags = ["th"] + ["td"] * (len(table) - 1)
    lines = ("".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) for row, tag in zip(table, tags, strict=True))
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"
