"""Tables in Markdown, and where the pictures go."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

BUILD = Path(__file__).parent.parent / "build" / "bench"


def geometric_mean(values: Any) -> float:
    return float(np.exp(np.mean(np.log(values))))


def print_table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    def cell(value: object) -> str:
        if not isinstance(value, float):
            return "" if value is None else str(value)
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"

    print(f"\n### {title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)


def save(figure: Any, name: str) -> None:
    BUILD.mkdir(parents=True, exist_ok=True)
    figure.savefig(BUILD / name, dpi=100)
    print(f"\nThe plot is in {BUILD / name}")
