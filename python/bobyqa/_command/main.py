"""Reads the command line, and turns the outcome into an exit status."""

from __future__ import annotations

import argparse
import signal
import sys
from pathlib import Path

from .._input.checks import InputError
from . import linking

SUCCESS, FAILURE, SLIP, INTERRUPTED = 0, 1, 2, 130


def main() -> int:
    parser = argparse.ArgumentParser(
        "bobyqa", description="Tune or fit a program. Without arguments, print the version and the kernels in use."
    )
    linking.add_flags(parser)
    actions = parser.add_subparsers(dest="action")
    run = actions.add_parser("run", help="make the run that a TOML file describes, or resume it")
    run.add_argument("file", type=Path)
    run.add_argument("--check", action="store_true", help="make one evaluation, and show what was read")
    report = actions.add_parser("report", help="report on a run, finished or still going")
    report.add_argument("file", type=Path, help="its TOML file, or any journal")
    report.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw the run, or the data beside the model, to a file such as run.png",
    )
    asked = parser.parse_args()
    if asked.action is None:
        linking.answer(parser, asked)
        return SUCCESS
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    for name in {"SIGTERM", "SIGHUP"} & {*dir(signal)}:
        if signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:  # and not ignored, as under nohup
            signal.signal(getattr(signal, name), signal.default_int_handler)
    try:
        return SUCCESS if _act(asked) else FAILURE
    except (InputError, ImportError, OSError) as error:
        print(f"bobyqa: {error}", file=sys.stderr)
        return FAILURE if isinstance(error, OSError) else SLIP
    except KeyboardInterrupt:
        print("bobyqa: interrupted; the same command resumes", file=sys.stderr)
        return INTERRUPTED


def _act(asked: argparse.Namespace) -> bool:
    from .check import check
    from .report import report
    from .run import run
    from .study import read_study

    if asked.action == "report":
        report(asked.file, asked.plot)
        return True
    return (check if asked.check else run)(read_study(asked.file))
