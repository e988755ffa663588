"""One call on a problem of invariance_problems.py, under settings that should each change nothing in its answer."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from invariance_problems import Kind, Problem
from scipy.optimize import LinearConstraint, NonlinearConstraint

import bobyqa

SETTINGS = (
    *("jac", "jac_sparsity", "loss function", "complex", "gaps", "sigma_x"),
    *("vague prior", "tie", "fixed", "bounds", "log", "linear constraint", "kept constraint", "nonlinear constraint"),
    *("noisy", "budget", "npt", "ftol", "maxtime", "workers", "asynchronous", "journal", "known", "callback"),
    *("whole number", "sizes", "category"),
    *("curve_fit", "Solver", "minimize_many"),
)
ONLY_FOR_FITS = {"jac", "jac_sparsity", "loss function", "complex", "gaps", "sigma_x", "curve_fit"}

#: What each of these settings cannot be given with, since the function that it calls has no such argument.
_RESIDUALS, _CALLED = {"complex", "gaps"}, {"jac", "jac_sparsity", "budget", "workers", "asynchronous", "callback"}
EXCLUDED = {
    "curve_fit": {*_RESIDUALS, "Solver", "minimize_many"},
    "sigma_x": {*_RESIDUALS, "Solver", "minimize_many"},
    "Solver": {*_CALLED, "minimize_many"},
    "minimize_many": {*_CALLED, "noisy", "maxtime", "journal", "known"},
    "complex": {"gaps"},
    # A Jacobian is not used with discrete variables, and the misfit that they add is not a curve's.
    **{name: {"jac", "jac_sparsity", "curve_fit", "sigma_x"} for name in ("whole number", "sizes", "category")},
}

#: The variables that settings add after the problem's own: the allowed values of each discrete one, of which 1 is best.
DISCRETE = {"whole number": [0, 1, 2, 3], "sizes": [0.5, 1, 1.6, 2.5], "category": ["a", "b", "c"]}
EXTRAS = ("tie", *DISCRETE, "fixed")
MOST_WITH_DISCRETE = 199  # other variables

#: In SciPy's form: the loss of a squared residual, and its two derivatives.
LOSSES = {
    "linear": lambda z: (z, 1 + 0 * z, 0 * z),
    "soft_l1": lambda z: (2 * (np.sqrt(1 + z) - 1), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5),
    "huber": lambda z: np.where(z <= 1, LOSSES["linear"](z), (2 * z**0.5 - 1, z**-0.5, -0.5 * z**-1.5)),
    "cauchy": lambda z: (np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2),
}


def can_be_given(kind: Kind, settings: tuple[str, ...]) -> bool:
    refused = {"likelihood": ONLY_FOR_FITS, "counts": {"loss function", "complex", "sigma_x"}}.get(kind.family, set())
    if kind.n > MOST_WITH_DISCRETE or kind.family == "counts":  # whose residuals are counts, and cannot be scaled
        refused = refused | {*DISCRETE}
    clashes = (b in EXCLUDED.get(a, ()) or a in EXCLUDED.get(b, ()) for a, b in combinations(settings, 2))
    return not (refused.intersection(settings) or any(clashes))


class Call:
    """A tie or a fixed variable is added after the problem's own. The model reads its first parameter partly through
    the tie, so that a Jacobian is wrong unless it follows the tie. A discrete variable starts at its third value. Any
    but its second shifts the first parameter, and adds a misfit that no parameter can remove."""

    def __init__(self, problem: Problem, settings: tuple[str, ...], with_intervals: bool) -> None:
        self.problem, self.has, n = problem, set(settings), problem.kind.n
        self.extras, self.jac_calls = [name for name in EXTRAS if name in settings], 0
        starts = {"tie": self._tie(problem.x0), "whole number": 2, "sizes": 1.6, "category": 2, "fixed": 1}
        self.x0 = np.r_[problem.x0, [starts[name] for name in self.extras]]
        self.discrete = {n + k: name for k, name in enumerate(self.extras) if name in DISCRETE}
        self.levels = {"intervals": {n // 2: 0.9}} if with_intervals else {}

    def _tie(self, x: Any) -> float:
        return float(np.exp((x[0] - self.problem.shift[0]) / self.problem.scale[0]))

    def _off(self, x: Any) -> float:
        return sum(abs(x[place] - 1) for place in self.discrete)

    def _natural(self, x: Any) -> Any:
        u, extras = self.problem.natural(x[: self.problem.kind.n]), x[self.problem.kind.n :]
        if "tie" in self.has:
            u[0] = (u[0] + np.log(extras[0])) / 2
        u[0] += self._off(x) / 50
        return u * (extras[-1] if "fixed" in self.has else 1)

    def _widened(self, x: Any, matrix: Any) -> Any:
        """The Jacobian by x, from that by the natural parameters. The fixed variable's column is never read."""
        extras = [
            matrix[:, 0] / (2 * x[self.problem.kind.n]) if name == "tie" else matrix[:, 0] for name in self.extras
        ]
        own = matrix / self.problem.scale
        own[:, 0] /= 1 + ("tie" in self.has)
        return np.column_stack([own, *extras])

    def _as_rows(self, rows: Any, gap: float) -> Any:
        """With imaginary parts that are zero, or with two gaps in the data."""
        if "complex" in self.has:
            return np.stack([rows, 0 * rows], axis=1).reshape(-1, *rows.shape[1:])
        return np.insert(rows, [2, 7], gap, axis=0) if "gaps" in self.has else rows

    @np.errstate(all="ignore")
    def fun(self, x: Any) -> Any:
        if not self.problem.is_fit:
            return self.problem.minus_log_likelihood(self._natural(x)) + 5 * self._off(x)
        residuals = self.problem.residuals(self._natural(x)) * (1 + self._off(x))
        return residuals + 0j if "complex" in self.has else self._as_rows(residuals, np.nan)

    def slopes(self, t: Any, *x: float) -> Any:
        self.jac_calls += 1
        return self._widened(x, self.problem.slopes(t, self._natural(np.array(x))))

    def _box(self) -> dict[str, Any]:
        sides = zip(("lower", "upper"), (self.problem.lower, self.problem.upper), (0.1, 10.0), strict=True)
        return {name: np.r_[side, [extra] * len(self.extras)] for name, side, extra in sides}

    def _constraints(self) -> list[Any]:
        problem, n = self.problem, self.problem.kind.n
        row = np.r_[1 / problem.scale, np.zeros(len(self.extras))]
        limit = np.sum(problem.upper / problem.scale) + n
        given = {
            "linear constraint": LinearConstraint(row, ub=limit),
            "kept constraint": LinearConstraint(row, ub=limit, keep_feasible=True),
            "nonlinear constraint": NonlinearConstraint(lambda x: np.mean(problem.natural(x[:n]) ** 2), -np.inf, 9),
        }
        return [constraint for name, constraint in given.items() if name in self.has]

    def arguments(self, stack: ExitStack) -> dict[str, Any]:
        problem, n, own = self.problem, self.problem.kind.n, self.problem.settings
        is_curve = bool({"curve_fit", "sigma_x"} & self.has)
        weight, enough = 1 if is_curve else problem.weight, 400 * (n + 1)
        by_setting = {
            "jac": lambda: {
                "jac": self.slopes if is_curve else lambda x: self._as_rows(weight * self.slopes(problem.t, *x), 0)
            },
            "jac_sparsity": lambda: {"jac_sparsity": self._as_rows(self._widened(self.x0, problem.pattern + 0.0), 0)},
            "loss function": lambda: {"loss": LOSSES[own.get("loss", "linear")]},
            "gaps": lambda: (
                {"nan_policy": "omit"} | ({"counts": self._as_rows(problem.y, 0)} if "counts" in own else {})
            ),
            "sigma_x": lambda: {"sigma_x": 1e-6},
            "vague prior": lambda: {"priors": {n // 2: (problem.x0[n // 2], 1e4 * problem.scale[n // 2])}},
            "tie": lambda: {"tied": {n: self._tie}},
            "fixed": lambda: {"fixed": [self.x0.size - 1]},
            "bounds": self._box,
            "log": lambda: {"log": list(range(0, n, 2))},
            "noisy": lambda: {"noisy": True},
            "budget": lambda: {"budget": enough if n <= 10 or not problem.is_fit else enough // 20} | self._box(),
            "npt": lambda: {"npt": 2 * (n + len(self.discrete)) + 1},
            "ftol": lambda: {"ftol": 1e-9},
            "maxtime": lambda: {"maxtime": 3600},
            "workers": lambda: {"workers": (stack.enter_context(ThreadPoolExecutor(1)), 3)},
            "asynchronous": lambda: by_setting["workers"]() | {"asynchronous": True},
            "journal": lambda: {"journal": Path(stack.enter_context(tempfile.TemporaryDirectory()), "run.csv")},
            "known": lambda: {"known": self._known()},
            "callback": lambda: {"callback": lambda _: None, "monitor": lambda *_: None, "history": True},
        }
        arguments = own | self.levels | {"constraints": self._constraints() or None} | self._discrete()
        for name in (name for name in by_setting if name in self.has):
            arguments |= by_setting[name]()
        return arguments

    def _discrete(self) -> dict[str, Any]:
        whole = [place for place, name in self.discrete.items() if name == "whole number"]
        choices = {place: DISCRETE[name] for place, name in self.discrete.items() if place not in whole}
        # Each choice on the way takes a whole solve, which in 40 variables may be half of the default budget.
        budget = {"maxfev": 5000 * self.x0.size} if self.discrete and "budget" not in self.has else {}
        return budget | {
            "integrality": np.isin(np.arange(self.x0.size), whole) if whole else None,
            "choices": choices or None,
        }

    def _known(self) -> Any:
        """The start and two points near it, without the values of any constraint."""
        points = np.tile(self.x0, (3, 1))
        points[:, self.problem.kind.n - 1] += np.array([0, 0.02, -0.03]) * self.problem.scale[-1]
        if "tie" in self.has:
            points[:, self.problem.kind.n] = list(map(self._tie, points))
        return points, np.array(list(map(self.fun, points)))

    def run(self) -> Any:
        """With a journal, the call is first cut short, and then resumed."""
        with ExitStack() as stack:
            arguments = self.arguments(stack)
            if "journal" in self.has:
                self._solve(arguments | {"budget" if "budget" in self.has else "maxfev": 4})
            return self._solve(arguments)

    def _solve(self, arguments: dict[str, Any]) -> Any:
        problem = self.problem
        if "Solver" in self.has:
            solver = bobyqa.Solver(self.x0, least_squares=problem.is_fit, **arguments)
            while not solver.done:
                solver.tell(self.fun(solver.ask()))
            return solver.result
        if "minimize_many" in self.has:
            many = bobyqa.minimize_many(
                lambda points, _: np.array(list(map(self.fun, points))),
                [self.x0],
                least_squares=problem.is_fit,
                **arguments,
            )
            fields = "x", "success", "status", "nfev", "stderr", "intervals"
            return bobyqa.Result({name: many[name][0] for name in fields if name in many})
        if not {"curve_fit", "sigma_x"} & self.has:
            return (bobyqa.least_squares if problem.is_fit else bobyqa.minimize)(self.fun, self.x0, **arguments)
        sigma = None if "counts" in arguments else 1 / problem.weight
        try:
            return bobyqa.curve_fit(
                lambda t, *x: problem.curve(t, self._natural(np.array(x))),
                *(problem.t, problem.y, self.x0, sigma),
                **arguments,
            ).result
        except RuntimeError as error:
            with suppress(AttributeError):
                return error.bobyqa_result
            raise
