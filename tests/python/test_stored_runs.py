"""Stored runs reopen whole, whether or not the method still makes them.

The files in stored/ were written by releases, and are never rewritten.
"""

import json
import pickle
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas
import pytest
from finished_runs import RUNS, cauchy, fields_of, finished, misfit
from objectives import Inline, Recorder, centred_bowl, rosenbrock

import bobyqa._run.engine
import bobyqa._run.search
import bobyqa._run.session
from bobyqa import Solver, Status, least_squares, minimize, read_journal

START = [-1.2, 1.0]
STORED = Path(__file__).parent / "stored"


@pytest.fixture
def change_method(monkeypatch):
    """Once called, every search takes other first steps, as a later release's might."""
    start = bobyqa._run.engine.start

    def other_start(problem, *rest):
        return start(problem._replace(rhobeg=[0.0731] * len(problem.x0)), *rest)

    return lambda: [
        monkeypatch.setattr(each, "start", other_start) for each in (bobyqa._run.engine, bobyqa._run.search)
    ]


@pytest.fixture(params=["this method", "another method"])
def _either_method(request, change_method):
    if request.param == "another method":
        change_method()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.csv"


def sample(name):
    return pickle.loads((STORED / name).read_bytes())


def finish(solver, fun=rosenbrock):
    objective = Recorder(fun)
    while not solver.done:
        solver.tell(objective(solver.ask()))
    return objective


def resume(path, fun=rosenbrock, x0=START, **settings):
    objective = Recorder(fun)
    return minimize(objective, x0, journal=path, history=True, recheck=False, **settings), objective


def shares_a_point(xs, others):
    return any(np.allclose(x, other, 1e-13, 0) for x in xs for other in others)


def noisy_valley(seed):
    rng = np.random.default_rng(seed)
    return lambda x: rosenbrock(x) + rng.normal(0, 0.01)


@pytest.mark.usefixtures("_either_method")
class TestVersion1:
    def test_a_waiting_solver(self):
        solver = sample("solver-1.pickle")
        assert (solver.result.nfev, solver.result.fun) == (25, 1.865035151156253)
        assert solver.ask().tolist() == [-0.2896335021917371, 0.06302416935597574]
        assert len(finish(solver).xs) == solver.result.nfev - 25
        assert solver.result.x == pytest.approx([1, 1], abs=1e-5)

    def test_a_spent_solver(self):
        solver = sample("solver-1-spent.pickle")
        assert solver.done
        assert (solver.result.status, solver.result.nfev) == (Status.MAXFEV_REACHED, 30)
        assert solver.result.fun == solver.result.history.fun.min() == 1.5335022865922348
        assert len(solver.result.history.fun) == 30

    def test_a_converged_solver_is_confirmed_cheaply(self):
        solver = sample("solver-1-converged.pickle")
        assert solver.result.nfev == 132
        assert len(finish(solver).xs) <= 12
        assert solver.result.success
        assert solver.result.fun <= 2.3113624522975646e-26

    def test_a_noisy_solver_and_journal(self, path):
        solver = sample("solver-1-noisy.pickle")
        result, objective = resume(shutil.copy(STORED / "journal-1-noisy.csv", path), noisy=True, maxfev=200)
        assert solver.done
        assert not objective.xs
        for reopened in (solver.result, result):
            assert reopened.x.tolist() == [0.9833535130639965, 0.9665747664941868]
            assert [reopened.fun, reopened.fun_error] == pytest.approx([-0.001983720032889245, 0.002981752969289205])
            assert (reopened.nfev, len(reopened.history.fun)) == (200, 200)

    @pytest.mark.parametrize(
        ("name", "rows", "most"), [("journal-1.csv", 25, 150), ("journal-1-converged.csv", 132, 12)]
    )
    def test_a_journal(self, path, name, rows, most):
        stored = read_journal(shutil.copy(STORED / name, path))
        assert stored.fun.tolist() == pytest.approx(list(map(rosenbrock, stored.x)), rel=1e-12)
        assert not resume(path, maxfev=rows)[1].xs
        assert path.read_bytes() == (STORED / name).read_bytes()

        result, objective = resume(path)
        assert result.success
        assert result.nfev - rows == len(objective.xs) <= most
        assert not shares_a_point(stored.x, objective.xs)
        assert np.array_equal(result.history.x, [*stored.x, *objective.xs])
        assert np.array_equal(read_journal(path).x, result.history.x)
        assert repr(resume(path)[0]) == repr(result)

    def test_a_journal_keeps_its_dialect_and_notes_when_it_gains_columns(self, path):
        header, *rows = (STORED / "journal-1.csv").read_text().replace(",", ";").replace(".", ",").splitlines()
        lines = ["Größe", f"{header};note", "# by hand", *(f'{row};"a;b"' for row in rows)]
        path.write_bytes("\r\n".join(lines).encode("utf-16"))
        result, _ = resume(path)
        table = pandas.read_csv(path, sep=";", decimal=",", encoding="utf-16", skiprows=1, comment="#")
        assert table.note.dropna().tolist() == ["a;b"] * 25
        assert table.f.tolist() == pytest.approx(result.history.fun)
        assert path.read_bytes().decode("utf-16").startswith("Größe\r\n")


@pytest.mark.parametrize("told", [1, 3, 8, 40])
def test_a_waiting_solver_under_another_method(change_method, told):
    solver = Solver(START, history=True, maxfev=300)
    for _ in range(told):
        solver.tell(rosenbrock(solver.ask()))
    waiting, before, stored = solver.ask(), solver.result, pickle.dumps(solver)
    change_method()
    solver = pickle.loads(stored)
    assert (solver.result.nfev, solver.result.fun) == (told, before.fun)
    assert np.array_equal(solver.result.history.x, before.history.x)
    later = finish(solver).xs
    assert np.array_equal(later[0], waiting)
    assert not shares_a_point(before.history.x, later)
    assert solver.result.success
    assert solver.result.nfev == told + len(later)


@pytest.mark.parametrize("settings", [{}, {"maxfev": 30}, {"ftarget": 1}, {"noisy": True, "maxfev": 120}])
def test_a_run_that_has_ended_stays_so_under_another_method(change_method, path, settings):
    solver = Solver(START, history=True, journal=path, **settings)
    finish(solver, noisy_valley(0) if "noisy" in settings else rosenbrock)
    before, stored = solver.result, pickle.dumps(solver)
    change_method()
    assert pickle.loads(stored).done
    assert repr(pickle.loads(stored).result) == repr(before)
    result, objective = resume(path, **settings)
    assert not objective.xs
    assert (result.status, result.nfev, result.fun) == (before.status, before.nfev, before.fun)
    assert np.array_equal(result.x, before.x)
    assert np.array_equal(result.history.x, before.history.x)


def test_the_budget_holds_across_methods_and_workers(change_method, path):
    resume(path, maxfev=20)
    assert len(resume(path, maxfev=30, workers=Inline(3))[1].xs) == 10
    change_method()
    result, objective = resume(path, maxfev=45)
    assert (result.nfev, len(objective.xs), len(result.history.fun)) == (45, 15, 45)


def test_a_noisy_run_pays_only_for_a_larger_budget_and_a_monitor_changes_nothing(path):
    first, _ = resume(path, noisy_valley(0), noisy=True, maxfev=200, monitor=lambda *_: None)
    assert np.array_equal(
        first.history.x, minimize(noisy_valley(0), START, noisy=True, maxfev=200, history=True).history.x
    )
    assert not resume(path, noisy=True, maxfev=200, monitor=lambda *_: None)[1].xs
    for budget, paid in [(220, 20), (400, 180)]:
        result, objective = resume(path, noisy_valley(budget), noisy=True, maxfev=budget)
        assert (result.nfev, len(objective.xs)) == (budget, paid)
        assert rosenbrock(result.x) < 0.01


@pytest.mark.parametrize("digits", [15, 10])
def test_rows_on_a_bound_survive_a_spreadsheets_digits(path, digits):
    box = {"lower": [1 / 3, -5, 2 / 3], "upper": [1 / 3, -2 / 3, 5]}
    before, _ = resume(path, centred_bowl, [1, -2, 2], maxfev=14, **box)
    pandas.read_csv(path).to_csv(path, index=False, float_format=f"%.{digits}g")
    result, objective = resume(path, centred_bowl, [1, -2, 2], maxfev=14, **box)
    assert not objective.xs
    assert result.fun == pytest.approx(before.fun, rel=1e-9)
    assert result.x[0] == 1 / 3


def decay_and_area(p):
    t = np.arange(4.0)
    return p["size"] / (1 + p["rate"] * t) - [3.1, 1.9, 1.55, 1.2], [p["size"] * p["rate"]]


@pytest.mark.usefixtures("_either_method")
class TestVersion2:
    """A fit with names and a constraint, on three workers. Nine values had come back, in no order."""

    def test_a_solver_with_points_out(self):
        solver = sample("solver-2.pickle")
        assert (solver.result.nfev, len(solver.result.history.residuals), len(solver.pending)) == (9, 9, 2)
        before = solver.result.history.x
        while not solver.done:
            solver.ask(3 - len(solver.pending))
            x = solver.pending[0]
            assert not shares_a_point([x], before)
            solver.tell(decay_and_area({"size": x[0], "rate": x[1]}), x)
        assert solver.result.success
        assert solver.result.outputs == pytest.approx([1.5])
        assert list(solver.result.params) == ["size", "rate"]

    def test_a_journal(self, path):
        shutil.copy(STORED / "journal-2.csv", path)
        stored, calls = read_journal(path), []
        settings = {"output_bounds": [(None, 1.5)], "workers": Inline(3), "asynchronous": True, "journal": path}
        fit = least_squares(
            lambda p: calls.append([*p.values()]) or decay_and_area(p), {"size": 2, "rate": 1}, **settings
        )
        assert (fit.success, fit.nfev) == (True, 9 + len(calls) - 2)  # two rows are checked
        assert not shares_a_point(calls[2:], stored.x)
        assert np.array_equal(read_journal(path).outputs[:9], stored.outputs)


def beam(p):
    return np.nan if p["w"] > 5 else (p["w"] + 100 * p["h"], {"area": p["w"] * p["h"]})


class TestVersion3:
    """Logarithms, a named output and a failure with its reason. In the journal an outage followed the ninth value."""

    def test_a_solver(self):
        solver = sample("solver-3.pickle")
        history = solver.result.history
        assert (solver.result.nfev, history.output_names, history.reasons) == (9, ("area",), {1: "OSError: too wide"})
        assert not shares_a_point(finish(solver, lambda x: beam({"w": x[0], "h": x[1]})).xs, history.x)
        assert solver.result.params == pytest.approx({"w": 2, "h": 0.02}, rel=1e-3)

    def test_a_journal(self, path):
        stored = read_journal(shutil.copy(STORED / "journal-3.csv", path))
        assert (len(stored.fun), stored.reasons[38], stored.best.feasible) == (39, "OSError: no licence", True)
        widths, settings = [], {"log": True, "output_bounds": {"area": (0.04, None)}, "journal": path}
        result = minimize(lambda p: widths.append(p["w"]) or beam(p), {"w": 3, "h": 0.03}, **settings)
        assert (result.success, result.nfev) == (True, 9 + len(widths) - 2)
        assert result.nfail == 1 + sum(w > 5 for w in widths)
        assert result.fun == pytest.approx(4)


def test_a_stored_study_of_the_command_goes_on(tmp_path):
    study = shutil.copytree(STORED / "command-1", tmp_path / "study") / "bowl.toml"
    before = read_journal(study.with_suffix(".csv"))
    study.write_text(study.read_text().replace("maxfev = 12", "maxfev = 300"))
    subprocess.run([sys.executable, "-m", "bobyqa", "run", study], check=True, capture_output=True)
    after = read_journal(study.with_suffix(".csv"))
    assert after.x[:12].tolist() == before.x.tolist()
    assert after.best.x == pytest.approx([1, 2], abs=1e-5)
    assert (study.parent / "bowl.runs/best/input.txt").read_text().split() == list(map(str, after.best.x.tolist()))


def pipe(p, price):
    return price[p["metal"]] * p["bore"] + 400 / p["bore"] + np.sum((p["walls"] - [1, 2]) ** 2)


class TestVersion4:
    """A category, a list and an array. In the journal the prices changed after the twelfth value."""

    START = {"metal": "=tin", "bore": 10, "walls": [0.0, 0.0]}  # noqa: RUF012
    CHOICES = {"metal": ["=tin", "zinc"], "bore": [10, 20, 40]}  # noqa: RUF012
    PRICES = {"=tin": 2, "zinc": 1}  # noqa: RUF012

    def test_a_solver(self):
        solver = sample("solver-4.pickle")
        before = solver.result.history.x
        assert (len(before), solver.result.params["walls"].shape) == (12, (2,))
        later = finish(
            solver, lambda x: pipe({"metal": [*self.PRICES][int(x[0])], "bore": x[1], "walls": x[2:]}, self.PRICES)
        )
        assert not shares_a_point(later.xs, before)
        assert (solver.result.params["metal"], solver.result.fun) == ("zinc", pytest.approx(40))

    def test_a_journal(self, path):
        stored = read_journal(shutil.copy(STORED / "journal-4.csv", path))
        assert stored.best.fun >= 40 > stored.fun[:12].min()
        result = minimize(pipe, self.START, (self.PRICES,), choices=self.CHOICES, journal=path)
        assert "has changed" not in result.message
        assert (result.params["metal"], result.fun) == ("zinc", pytest.approx(40))
        assert np.array_equal(read_journal(path).x[: len(stored.x)], stored.x)


def test_a_stored_fit_of_the_command_serves_for_other_data(tmp_path):
    study = shutil.copytree(STORED / "command-2", tmp_path / "study") / "line.toml"
    (study.parent / "data.csv").write_text("t,y\n0.5,2\n1.5,4\n")
    done = subprocess.run([sys.executable, "-m", "bobyqa", "run", study], check=True, capture_output=True, text=True)
    assert "5 earlier evaluations are used again" in done.stdout
    assert read_journal(study.with_suffix(".csv")).best.x == pytest.approx([2, 1], abs=1e-4)


FINISHED = [(release, name) for release in (1, 2, 3, 4) for name, run in RUNS.items() if run[0] <= release]

#: What the rows alone cannot show of the search that made them.
OF_THE_SEARCH = {"nit", "jac", "hess", "grad", "optimality"}


def assert_has_fields(result, stored, unrecorded=(), tolerance=0):
    """A message may be worded otherwise, and a field that was not recorded may have another value."""
    fields = json.loads(json.dumps(fields_of(result)))
    assert fields.keys() >= stored.keys()
    if "_errordef" in result and "bic" in stored:  # with known errors, these two are now worked out from χ² itself
        count, varied = len(stored["fun"]), len(stored["x"])
        stored = stored | {"aic": stored["chisqr"] + 2 * varied, "bic": stored["chisqr"] + np.log(count) * varied}
    for name in stored.keys() - {"message", *unrecorded}:
        found, wanted = ([*each.values()] if isinstance(each, dict) else each for each in (fields[name], stored[name]))
        if isinstance(wanted, (str, type(None))):
            assert found == wanted, name
        else:
            for part, wanted_part in zip(found, wanted, strict=True) if name == "history" else [(found, wanted)]:
                np.testing.assert_allclose(part, wanted_part, tolerance, err_msg=name, equal_nan=True)


@pytest.mark.usefixtures("_either_method")
@pytest.mark.parametrize(("release", "name"), FINISHED)
class TestFinishedRuns:
    """The first release recorded no ending, so its runs have their answers, and those that converged are confirmed."""

    @pytest.fixture
    def archive(self, release):
        with zipfile.ZipFile(STORED / f"finished-{release}.zip") as archive:
            yield archive

    def test_a_pickle_has_every_field(self, archive, release, name):
        solver, stored = pickle.loads(archive.read(f"{name}.pickle")), json.loads(archive.read(f"{name}.json"))
        unrecorded = {"status", "success", "rho", *OF_THE_SEARCH} if release == 1 else ()
        assert solver.done or release == 1
        for each in solver, pickle.loads(pickle.dumps(solver)):
            assert_has_fields(each.result, stored, unrecorded)

    def test_a_journal_has_every_field_that_it_recorded(self, archive, release, name, tmp_path):
        stored, (_, fun, settings) = json.loads(archive.read(f"{name}.json")), RUNS[name]
        solver = Solver(**settings, journal=archive.extract(f"{name}.csv", tmp_path))
        if name in ("loss function", "tied", "priors"):  # their endings are measured again
            finish(solver, fun)
            assert solver.result.success
            assert np.all(abs(solver.result.x - stored["x"]) < 0.01 * solver.result.stderr)
            assert solver.result.stderr == pytest.approx(stored["stderr"], rel=0.01)
            return
        unrecorded = OF_THE_SEARCH | ({"multipliers"} if release < 4 else set())
        unrecorded |= {"rho"} if stored["status"] in (Status.MAXFEV_REACHED, Status.FTARGET_REACHED) else set()
        unrecorded |= {"status", "success", "rho"} if release == 1 else set()
        assert solver.done or release == 1
        assert_has_fields(solver.result, stored, unrecorded, 1e-9)
        solver.close()


@pytest.mark.parametrize(
    "name",
    [
        "plain",
        "fit",
        "errordef",
        "constrained",
        "constrained fit",
        "intervals",
        "discrete",
        "priors",
        "fixed",
        "infeasible",
        "rounded limit",
    ],
)
def test_todays_journal_has_every_field_under_another_method(change_method, path, name):
    before = json.loads(json.dumps(fields_of(finished(name, journal=path).result)))
    change_method()
    assert_has_fields(Solver(**RUNS[name][2], journal=path).result, before, tolerance=1e-14)


def test_a_covariance_that_is_too_large_for_a_pickle_is_formed_again(monkeypatch):
    solver = Solver(np.zeros(301), least_squares=True)
    finish(solver, RUNS["large"][1])
    stored = pickle.dumps(solver)
    assert "covariance" not in solver.__getstate__()["ending"]
    monkeypatch.setattr(bobyqa._run.session.Session, "_follows_the_rows", lambda *_: False)
    result = pickle.loads(pickle.dumps(pickle.loads(stored).result))
    assert result.covariance == pytest.approx(solver.result.covariance, rel=1e-4, abs=1e-12)


def squares(z):
    return np.array([z, 1 + 0 * z, 0 * z])


def slopes(x, error=1):
    steps = 1e-6 * np.eye(2)
    return error * np.transpose([(misfit(x + step) - misfit(x - step)) / 2e-6 for step in steps])


@pytest.mark.parametrize(
    "more", [{}, {"recheck": False}, {"workers": Inline(3)}, {"budget": 150, "lower": 0, "upper": 9}]
)
@pytest.mark.parametrize(
    ("first", "second", "same_as"),
    [
        ({"loss": squares}, {"loss": cauchy}, {"loss": "cauchy"}),
        ({"loss": cauchy}, {"loss": squares}, {}),
        ({"loss": squares}, *[{"loss": lambda z: 3 * cauchy(z)}] * 2),
        ({"tied": {1: lambda x: x[0] / 4}}, *[{"tied": {1: lambda x: x[0] / 6}}] * 2),
        ({"tied": {1: lambda x: x[0] / 4}}, *[{"tied": {1: lambda x: min(x[0] / 4, 0.6)}}] * 2),
        ({"jac": lambda x: slopes(x, 1.003)}, {"jac": slopes}, {}),
        ({"jac": lambda x: slopes(x, 1.003)}, {}, {}),
    ],
)
def test_an_ending_is_not_reused_under_another_function(path, first, second, same_as, more):
    def fit(fun=misfit, **settings):
        return least_squares(fun, [2, 0.5], f_scale=0.1, **settings, **more)

    fit(journal=path, **first)
    resumed, fresh = fit(journal=path, **second), fit(**same_as)
    if "jac" in first and "budget" in more:  # the rows count, so nothing is left to measure the ending with
        assert (resumed.status, resumed.cost) == (Status.MAXFEV_REACHED, pytest.approx(fresh.cost))
        return
    assert resumed.success
    assert np.all(abs(resumed.x - fresh.x) <= 0.01 * fresh.stderr)
    assert resumed.stderr == pytest.approx(fresh.stderr, rel=2e-3)
    if "loss" in second:
        assert read_journal(path).best.fun == pytest.approx(resumed.cost)
    again = fit(objective := Recorder(misfit), journal=path, **second)
    assert (again.x.tolist(), again.nfev) == (resumed.x.tolist(), resumed.nfev)
    assert len(objective.xs) == 2 * more.get("recheck", True)
