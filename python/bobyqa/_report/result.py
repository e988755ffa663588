"""What a run returns."""

from __future__ import annotations

from math import inf, isfinite, log
from typing import TYPE_CHECKING, Any

import numpy as np

from .._extension import core
from .._extras import import_extra
from .._portable import element_labels
from .history import History
from .status import Status, wording

if TYPE_CHECKING:
    from collections.abc import Callable, Mapping

    from matplotlib.figure import Figure
    from numpy.typing import NDArray

    from .._types import Array


#: In `active_mask`, beside -1, 0 and 1.
FIXED, TIED, DISCRETE = 2, 3, 4


def flat_names(params: Mapping[str, Any]) -> list[str]:
    """One for each entry of x."""
    return [
        label
        for name, value in params.items()
        for label in (element_labels(name, value.shape) if isinstance(value, np.ndarray) and value.ndim else [name])
    ]


class Result(dict[str, Any]):
    """The outcome of a run. Each field reads as an attribute or as a key.

    Attributes
    ----------
    x : ndarray
        The best point evaluated.
    fun : float
        The objective's value at `x`.
    success : bool
        Whether the run converged or reached `ftarget`.
    status : Status
        Why the run ended.
    message : str
        What happened, and what to try if that was not success.
    nfev, nit, nfail : int
        The numbers of evaluations, of iterations after the first points, and of failed evaluations.
    rho : float
        The resolution reached, in the units of `x`.
    roughness : float
        The size, in the units of `fun`, by which the objective was seen to depart from a smooth function:
        noise, rounding or a kink. It is 0 where none was seen.
    jac, hess : ndarray
        The gradient and Hessian of the final model: estimates, and a rough one for `hess`. They are NaN
        for fixed variables, and everywhere if the run ended before it had a model.
    active_mask : ndarray
        For each variable: -1 on its lower bound, 1 on its upper, 2 if it is fixed, 3 if it is tied, 4 if it is
        discrete, and otherwise 0.
    covariance, stderr : ndarray or None
        Of `x`, from a fit or with `errordef`. A variable that is fixed has NaN, as with `errordef` has one on a
        bound. One that the data do not determine has infinity.
    cost, grad : float, ndarray
        For a fit: half the sum of squares, or else its `loss`; and the gradient of that.
        `fun` is then the residuals, and `jac` their Jacobian.
    intervals, levels : ndarray
        The ends of each variable's profile interval, and its level. An end may be a bound or infinite, and is NaN
        if it was not asked for or not found.
    maxcv, feasible : float, bool
        With constraints: the largest violation at `x`, and whether that is within `ctol`.
    outputs, multipliers : ndarray
        The values of the constraints at `x`, in the order given after any outputs of `fun`; and for each, how
        fast the minimum rises with the limit that binds.
    limits : dict
        The lower and upper limit of each of those, by its name.
    params, errors : dict
        `x` and `stderr` by name, if the variables have names.
    correlation : ndarray
        The covariance over the standard errors.
    chisqr, redchi, aic, bic, rsquared : float
        Of a fit, as lmfit defines them. The last is for `curve_fit`. Where the errors are known, `aic` and `bic` rest
        on χ² itself. A run with `errordef` has `aic` too.
    njev : int
        The calls of `jac`, if that was given.
    history : History
        Every evaluation, if the run had ``history=True``.
    """

    __module__ = "bobyqa"

    x: Array
    fun: float
    success: bool
    status: Status
    message: str
    nfev: int
    nit: int
    nfail: int
    rho: float
    roughness: float
    jac: Array
    hess: Array
    active_mask: NDArray[np.intc]
    cost: float
    maxcv: float
    feasible: bool
    outputs: Array
    multipliers: Array
    params: dict[str, Any]
    history: History

    def _names(self) -> list[str]:
        return flat_names(self["params"]) if self.get("params") else [f"x[{i}]" for i in range(len(self.x))]

    def __missing__(self, name: str) -> Any:
        """A large covariance is formed only when it is read."""
        if name != "covariance" or "_covariance" not in self:
            raise KeyError(name)
        self[name] = self.pop("_covariance")()
        return self[name]

    @property
    def errors(self) -> dict[str, Any]:
        """`stderr` by name, with arrays in their shapes."""
        if self.get("stderr") is None:
            raise AttributeError
        params = self.get("params") or dict.fromkeys(self._names())
        if np.ndim(self.x) > 1:
            return dict(zip(params, self.stderr.T, strict=True))
        shapes = [value.shape if isinstance(value, np.ndarray) else () for value in params.values()]
        parts = np.split(self.stderr, np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1])
        return {
            name: part.reshape(shape) if shape else float(part[0])
            for name, part, shape in zip(params, parts, shapes, strict=True)
        }

    @property
    def correlation(self) -> Array:
        if self.get("stderr") is None:
            raise AttributeError
        with np.errstate(all="ignore"):
            return self.covariance / self.stderr[..., None] / self.stderr[..., None, :]  # type: ignore[no-any-return]

    @property
    def chisqr(self) -> float:
        """The sum of the squared residuals; or under the Poisson loss, the deviance."""
        if "cost" not in self or "fun" not in self:
            raise AttributeError
        return 2 * self.cost if self.get("loss") in (None, "poisson") else float(np.nansum(np.square(self.fun)))

    @property
    def redchi(self) -> float:
        return self.chisqr / max(self.dof, 1)

    @property
    def rsquared(self) -> float:
        """Of `curve_fit`: the share of the data's variance that the curve explains. As in lmfit, it is not weighted."""
        if "_data" not in self:
            raise AttributeError
        data, whitening, *gaps = self["_data"]
        residuals: Any = gaps[0] if gaps else np.ascontiguousarray(self.fun)
        residuals = residuals.view(complex) if residuals.size == 2 * data.size else residuals
        if whitening is not None:
            residuals = residuals / whitening if whitening.ndim == 1 else np.linalg.solve(whitening, residuals)
        return 1 - float(np.nansum(abs(residuals) ** 2)) / max(float(np.sum(abs(data - data.mean()) ** 2)), 1e-300)

    @property
    def aic(self) -> float:
        return self._misfit() + 2 * self._varied()

    @property
    def bic(self) -> float:
        return self._misfit() + log(self.dof + self._varied()) * self._varied()

    def _misfit(self) -> float:
        """Minus twice the logarithm of the likelihood, but for a constant."""
        if "cost" not in self and "_errordef" in self:
            return self.fun / self["_errordef"]  # type: ignore[no-any-return]
        count, has_known_errors = self.dof + self._varied(), "_errordef" in self or self.get("loss") == "poisson"
        return self.chisqr if has_known_errors else count * log(max(self.chisqr / count, 1e-250))

    def _varied(self) -> int:
        return int(np.sum(abs(self.get("active_mask", np.zeros(len(self.x)))) <= 1))

    @property
    def dof(self) -> Any:
        """Of a fit: the residuals that count, less the continuous variables that are free."""
        if "cost" not in self or "fun" not in self:
            raise AttributeError
        residuals = np.asarray(self.fun)
        return (core.count_data(residuals) if residuals.size else 0) - self._varied()

    @property
    def optimality(self) -> float:
        """Of a fit: the largest slope of the cost that no bound holds back."""
        if "grad" not in self:
            raise AttributeError
        is_free = (self.active_mask < FIXED) & ~(self.active_mask * self.grad < 0)
        return float(np.abs(self.grad[is_free]).max(initial=0))

    def summary(self) -> str:
        """A report for a terminal or a notebook: the ending, the estimates, strong correlations and constraints."""
        if np.ndim(self.x) > 1:
            raise ValueError("summary() is for one problem, but this result has many; read its x and stderr")
        from .summary import summarise

        return summarise(self, self._names(), getattr(self, "dof", None))

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each variable: its value, error, interval, bounds and state."""
        if np.ndim(self.x) > 1:
            raise ValueError("to_frame() is for one problem, but this result has many; read its params and errors")
        from .summary import STATES, shown_values

        blank, names = np.full((self.x.size, 2), np.nan), self._names()
        ends, box = self.get("intervals", blank), np.array(self.get("_box", ([-inf], [inf])))
        columns = {"value": shown_values(self), "stderr": blank[:, 0] if self.get("stderr") is None else self.stderr}
        columns |= {"interval_lower": ends[:, 0], "interval_upper": ends[:, 1]}
        columns |= {"lower": np.resize(box[0], self.x.size), "upper": np.resize(box[1], self.x.size)}
        columns["state"] = [STATES[side] or "free" for side in self.active_mask]
        return import_extra("pandas", "to_frame()").DataFrame(columns, index=names)

    def propagate(self, g: Callable[[Any], Any]) -> tuple[Any, Any]:
        """Return ``g(x)``, which may be an array, and its standard error to first order.

        If the variables have names, `g` may read them by name or by place. Fixed ones add nothing. Where `g` depends
        on another that has no finite error, it has none either.
        """
        if self.get("stderr") is None or np.ndim(self.x) > 1:
            raise ValueError("propagate() needs the covariance of one problem; use least_squares, or give errordef")
        from .propagate import propagate

        return propagate(g, self.x, self.covariance, self.stderr, self.active_mask, self.get("params", {}))

    def plot(self) -> Figure:
        """Draw the best value and the path of each variable against evaluations. Needs matplotlib.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if "history" not in self:
            raise ValueError("plot() needs the evaluations, which were not kept; run with history=True")
        return self.history.plot()

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            cures = {"history": "run with history=True", "params": "give x0 as a dict or a Series"}
            cures |= dict.fromkeys(("errors", "correlation"), "use least_squares, or give errordef")
            cure = cures.get(name) or f"it has {', '.join(self)}"
            raise AttributeError(f"the result has no field {name!r}; {cure}") from None

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self]

    def __repr__(self) -> str:
        fields = {name: value for name, value in self.items() if not name.startswith("_")}
        width = max(map(len, fields), default=0)
        with np.printoptions(threshold=30, edgeitems=3, linewidth=100 - width):
            lines = [f"{name:>{width}}: {_shown(value)}" for name, value in fields.items() if value is not None]
        return "\n".join(line.replace("\n", "\n" + " " * (width + 2)) for line in lines)


def _shown(value: object) -> str:
    if isinstance(value, Status):
        return f"{value.name} ({value.value})"
    if isinstance(value, History):
        return f"[{len(value.fun)} evaluations]"
    if isinstance(value, list) and value and all(isinstance(item, Result) and "count" in item for item in value):
        lines = [f"{found.get('cost', found.fun):.8g} at {found.x}, found by {found.count}" for found in value[:8]]
        return "\n".join(lines + [f"and {len(value) - 8} more"] * (len(value) > 8))
    if isinstance(value, list) and value and isinstance(value[0], Result):
        return f"[{len(value)} results]"
    return str(value)


def outcome(status: Status, message: str | None = None, *details: Any) -> dict[str, Any]:
    """The three fields that must agree. `details` are those of `wording`."""
    success = status in (Status.CONVERGED, Status.FTARGET_REACHED)
    return {"message": message or wording(status, *details), "success": success, "status": status}


def set_status(result: Result, status: Status, message: str | None = None) -> None:
    result.update(outcome(status, message, result.get("roughness", 0), 0, result.get("cost", result["fun"])))


def rank(run: Result) -> tuple[float, float, bool]:
    """Of two runs the better has the lower: by any violation, by the value, and then by success."""
    value = run.get("cost", run["fun"])
    violation = 0 if run.get("feasible", True) else run["maxcv"]
    return (violation, value, not run["success"]) if isfinite(value) else (inf, inf, True)


def attach_result(error: BaseException, result: Result) -> None:
    """Lets the result so far travel with an exception. The outermost of nested runs has the last word."""
    if result["status"] is Status.RUNNING:
        set_status(result, Status.STOPPED, f"Interrupted by {type(error).__name__}; x is the best point so far.")
    vars(error)["bobyqa_result"] = result  # not setattr, which a frozen exception refuses
