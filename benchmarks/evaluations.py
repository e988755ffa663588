"""The evaluations of whole runs with default settings, and the share of the problems that they solve."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np
import rivals
from matplotlib.figure import Figure
from problems import Problem, problem_sets
from report import BUILD, geometric_mean, print_table, save

import bobyqa

RHOEND, GRADIENTS = 1e-7, 100  # the peers' last step; and the budget is GRADIENTS * (n + 1)

#: These take minutes on the first set, and hours on all, so they are left out of the others.
SLOW_SOLVERS = ("COBYQA", "Py-BOBYQA")


def minimize(fun: Any, x0: Any, lower: Any, upper: Any, maxfev: int, _rhobeg: None, _rhoend: float) -> None:
    bobyqa.minimize(fun, x0, lower=lower, upper=upper, maxfev=maxfev)


SOLVERS = {
    "minimize": minimize,
    "NLopt": rivals.nlopt,
    "PRIMA": rivals.prima,
    "COBYQA": rivals.cobyqa,
    "Py-BOBYQA": rivals.py_bobyqa,
    "L-BFGS-B": rivals.l_bfgs_b,
    "Nelder-Mead": rivals.nelder_mead,
}


def reference(problem: Problem) -> float:
    """The least value that a least-squares solver finds, from the start or from the published solution."""
    return min(problem.polished(np.array(x, float))[1] for x in (problem.x0, problem.hint) if x is not None)


def trace(solver: str, set_name: str, index: int) -> np.ndarray:
    """The best value after each evaluation. Those of the peers are kept on disk."""
    problem, values = problem_sets()[set_name][index], []
    path = BUILD / "whole runs" / f"{solver}, {set_name}, {problem.name}.pickle"
    if path.exists():
        return pickle.loads(path.read_bytes())

    def fun(x: np.ndarray) -> float:
        values.append(problem(x))
        return values[-1]

    budget = GRADIENTS * (problem.x0.size + 1)
    if solver == "reference":
        values.append(reference(problem))
    else:
        with suppress(
            *(() if solver == "minimize" else (ArithmeticError, ValueError))
        ):  # a peer that crashes has ended
            rivals.quietly(SOLVERS[solver], fun, problem.x0, problem.lower, problem.upper, budget, None, RHOEND)
    best = np.fmin.accumulate(values[:budget])
    if solver != "minimize":
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(best))
    return best


def costs(problems: list[Problem], traces: dict[str, list[np.ndarray]], is_whole: bool) -> dict[str, np.ndarray]:
    """In units of n + 1 evaluations: of the whole run, or until it first solves the problem. A miss costs double."""
    found = {name: np.full(len(problems), 2.0 * GRADIENTS) for name in traces if name != "reference"}
    for i, problem in enumerate(problems):
        least = np.nanmin([own[i][-1] for own in traces.values()])
        for name, cost in found.items():
            hits = np.flatnonzero(traces[name][i] <= least + 1e-6 * (problem(problem.x0) - least))
            if hits.size:
                cost[i] = (traces[name][i].size if is_whole else hits[0] + 1) / (problem.x0.size + 1)
    return found


def summary(cost: dict[str, np.ndarray], name: str, chosen: Any = ...) -> str:
    if name not in cost:
        return ""
    own = cost[name][chosen]
    return f"{geometric_mean(own / cost['NLopt'][chosen]):.2f} ({np.mean(own <= GRADIENTS):.0%})"


def main() -> None:
    sets, rows, early_rows = problem_sets(), [], []
    names = [name for name in SOLVERS if name != "PRIMA" or rivals.prima_library()]
    figure = Figure((11, 6.4), layout="constrained")
    *panels, legend = figure.subplots(2, 3, sharey=True).flat
    for (set_name, problems), axes in zip(sets.items(), panels, strict=True):
        entered, count = [name for name in names if not rows or name not in SLOW_SOLVERS], len(problems)
        with ProcessPoolExecutor() as pool:
            traces = {
                name: list(pool.map(trace, [name] * count, [set_name] * count, range(count)))
                for name in ["reference", *entered]
            }
        whole, early = costs(problems, traces, True), costs(problems, traces, False)
        held_out = np.array([problem.held_out for problem in problems])
        rows.append([set_name, count, *(summary(whole, name) for name in names)])
        rows.append(["... held out", int(held_out.sum()), *(summary(whole, name, held_out) for name in names)])
        early_rows.append([set_name, count, *(summary(early, name) for name in names)])
        grid = np.linspace(0, GRADIENTS, 400)
        for name, cost in whole.items():
            axes.plot(grid, np.mean(cost[:, None] <= grid, axis=0), label=name, linewidth=1.2 + (name == "minimize"))
        axes.set(title=f"{set_name} ({count})", xlabel="evaluations / (n + 1)", xlim=(0, GRADIENTS), ylim=(0, 1))
        axes.grid(alpha=0.3)
    figure.supylabel("share ended within 1e-6 of the initial gap")
    legend.axis("off")
    legend.legend(*panels[0].get_legend_handles_labels(), loc="center")
    print_table("Whole runs against NLopt's (and the share solved)", ["", "problems", *names], rows)
    print_table("The same, until each first solves the problem", ["", "problems", *names], early_rows)
    save(figure, "profiles.png")
