"""The table of estimates, for a terminal or a notebook."""

from __future__ import annotations

from html import escape
from math import floor, isfinite, log10

_HEADER = "name", "value", "stderr", "bound"
_SIDES = {-1: "lower", 0: "", 1: "upper", 2: "fixed"}


class Summary(str):
    """The table as text. A notebook shows it as HTML."""

    rows: list[tuple[str, ...]]

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        """The classes keep a notebook from reading a name with dollar signs as a formula."""
        lines = (
            "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
            for row, tag in zip(self.rows, ["th"] + ["td"] * len(self.rows), strict=False)
        )
        return (
            '<table class="tex2jax_ignore mathjax_ignore">'
            + "".join(f"<tr>{line}</tr>" for line in lines).replace("$", "<span>$</span>")
            + "</table>"
        )


def summarise(names: list[str], x: list[float], stderr: list[float] | None, sides: list[int]) -> Summary:
    rows: list[tuple[str, ...]] = [_HEADER]
    for i, (name, value, side) in enumerate(zip(names, x, sides, strict=True)):
        error = None if stderr is None else stderr[i]
        rows.append((name, _digits(value, error), "" if error is None else f"{error:.3g}", _SIDES[side]))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (f"{a:<{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}  {d}".rstrip() for a, b, c, d in rows)
    summary = Summary("\n".join(lines))
    summary.rows = rows
    return summary


def _digits(value: float, error: float | None) -> str:
    """Six, or as many as its standard error needs."""
    is_known = error is not None and error > 0 and isfinite(error) and value != 0
    needed = floor(log10(abs(value)) - log10(error or 1)) + 3 if is_known else 0
    return f"{value:.{min(max(needed, 6), 15)}g}"
