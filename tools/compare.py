"""Says which of the calls in calls.py evaluate other points, or give other results, than another build of the package.

usage: compare.py FOLDER, where FOLDER holds the other build
"""

import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

Record = tuple[list[Any], dict[str, Any]]


def record(call: Callable[[Any], Any]) -> Record:
    """The points, and those fields of the result that are numbers, arrays or text."""
    points = []

    def watch(fun: Callable[..., Any]) -> Callable[..., Any]:
        return lambda x, *args: points.append(np.array(x)) or fun(x, *args)

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            result = call(watch)
    except Exception as error:
        return points, {"exception": repr(error)}
    fields = {name: value for name, value in result.items() if not name.startswith("_")}
    return points, {
        name: np.array(value) for name, value in fields.items() if isinstance(value, (int, float, str, np.ndarray))
    }


def are_same(ours: Any, theirs: Any) -> bool:
    return np.array_equal(ours, theirs, equal_nan=np.asarray(ours).dtype.kind == np.asarray(theirs).dtype.kind == "f")


def differences(ours: Record, theirs: Record) -> list[str]:
    (points, fields), (their_points, their_fields) = ours, theirs
    shared = next((k for k, pair in enumerate(zip(points, their_points, strict=False)) if not are_same(*pair)), None)
    found = [] if shared is None else [f"point {shared + 1} differs"]
    if len(points) != len(their_points):
        found.append(f"{len(points)} points, where there were {len(their_points)}")
    names = sorted(fields.keys() | their_fields.keys())
    if changed := [name for name in names if not are_same(fields.get(name), their_fields.get(name))]:
        found.append(f"the result differs in {', '.join(changed)}")
    return found


def records_of(folder: str) -> dict[str, Record]:
    """From a process of its own, which imports the package from that folder if there is one."""
    environment = os.environ | {"PYTHONPATH": folder, "OPENBLAS_NUM_THREADS": "1"}
    return pickle.loads(
        subprocess.run([sys.executable, __file__], env=environment, stdout=subprocess.PIPE, check=True).stdout
    )


def main(folder: str) -> bool:
    ours, theirs = records_of(""), records_of(folder)
    changed = {name: found for name in ours if (found := differences(ours[name], theirs[name]))}
    for name, found in changed.items():
        print(f"{name}: {'; '.join(found)}")
    print(f"{len(ours) - len(changed)} of {len(ours)} calls have the same points and results, to the last bit.")
    return not changed


if __name__ == "__main__":
    if sys.argv[1:]:
        sys.exit(not main(sys.argv[1]))
    from calls import CALLS

    pickle.dump({name: record(call) for name, call in CALLS.items()}, sys.stdout.buffer)
