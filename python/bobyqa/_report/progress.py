"""The progress bar."""

from __future__ import annotations

from typing import Any


def progress_bar(total: int | None, unit: str) -> Any:
    from tqdm.auto import tqdm

    # tqdm's monitor is a thread that would outlive the run.
    unmonitored = type("tqdm", (tqdm,), {"monitor_interval": 0})
    return unmonitored(total=total, unit=unit, miniters=1, dynamic_ncols=True)
