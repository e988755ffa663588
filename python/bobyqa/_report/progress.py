"""The progress bar."""

from __future__ import annotations

import sys
from typing import Any

#: Seconds between the lines in a log file, where the bar cannot be drawn over.
LOG_INTERVAL = 60


def progress_bar(total: int | None, unit: str) -> Any:
    from tqdm.auto import tqdm

    # tqdm's monitor is a thread that would outlive the run.
    unmonitored = type("tqdm", (tqdm,), {"monitor_interval": 0})
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    interval = 0.1 if is_watched else LOG_INTERVAL
    return unmonitored(total=total, unit=unit, miniters=1, mininterval=interval, dynamic_ncols=True)
