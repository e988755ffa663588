"""Many problems at once."""

import numba
import numpy as np
import pytest

from bobyqa import InputError, Status, least_squares, minimize, minimize_many

RNG, T = np.random.default_rng(0), np.linspace(0, 5, 12)
TRUTH = RNG.uniform(0.5, 2, (600, 3))
DATA = TRUTH[:, :1] / (1 + TRUTH[:, 1:2] * T) + TRUTH[:, 2:] + RNG.normal(0, 0.01, (600, 12))
STARTS = np.ones((600, 3))


def together(b, rows):
    return b[:, :1] / (1 + b[:, 1:2] * T) + b[:, 2:] - DATA[rows]


@numba.njit
def alone(b, row, data):
    if data[row, 0] > 1e9:
        raise ValueError("saturated")
    return b[0] / (1 + b[1] * T) + b[2] - data[row]


@pytest.mark.parametrize("workers", [None, 3])
@pytest.mark.parametrize(("fun", "args"), [(together, ()), (alone, DATA)])
def test_each_fit_has_the_bits_of_its_own_solve(fun, args, workers):
    upper = np.where(np.arange(600)[:, None] % 2, [9, 1, 9], [9, 9, 0])
    fits = minimize_many(fun, STARTS, args=args, bounds=(0, upper), least_squares=True, workers=workers)
    assert fits.success.all()
    for row in range(0, 600, 23):
        own = least_squares(alone.py_func, STARTS[row], args=(row, DATA), bounds=(0, upper[row]))
        np.testing.assert_array_equal(
            [*fits.x[row], *fits.stderr[row], fits.cost[row], fits.nfev[row]], [*own.x, *own.stderr, own.cost, own.nfev]
        )


@pytest.mark.parametrize("n", [1, 2, 50])
@pytest.mark.parametrize(
    "settings", [{}, {"maxfev": 9}, {"ftarget": 1e-3, "rhobeg": 0.5}, {"errordef": 1, "rhoend": 1e-6}]
)
def test_each_minimum_has_the_bits_of_its_own_solve(n, settings):
    starts, bounds = np.outer([0, 1, 1000], np.ones(n)), [(-1, None)] * n

    def fun(x, row):
        return sum((x - row) ** 2)

    for many in (lambda x, rows: list(map(fun, x, rows)), numba.njit(fun))[: 1 + (n == 2)]:
        found = minimize_many(many, starts, bounds=bounds, **settings)
        for row, start in enumerate(starts):
            own = minimize(fun, start, row, bounds, **settings)
            assert [*found.x[row], found.fun[row], found.status[row]] == [*own.x, own.fun, own.status]
            assert own.stderr is found.stderr is None or np.array_equal(own.stderr, found.stderr[row])


@pytest.mark.parametrize("is_jitted", [False, True])
def test_one_failure_touches_no_other(is_jitted):
    data, starts = DATA[:40].copy(), STARTS[:40].copy()
    data[3], data[7], starts[9] = np.nan, 1e10, np.nan
    fun = (
        alone if is_jitted else lambda b, rows, data: [alone.py_func(*pair, data) for pair in zip(b, rows, strict=True)]
    )
    fits = minimize_many(fun, starts, args=data, least_squares=True, catch=ValueError)
    assert fits.status[[3, 7, 9]].tolist() == [Status.NO_FINITE_VALUE, Status.NO_FINITE_VALUE, Status.INVALID_INPUT]
    assert "37 of 40" in fits.message
    assert "saturated" in fits.message
    assert np.array_equal(
        fits.x[fits.success], minimize_many(together, STARTS[:40], least_squares=True).x[fits.success]
    )
    with pytest.raises(ValueError, match="saturated"):
        minimize_many(fun, starts, args=data, least_squares=True)


@pytest.mark.parametrize("workers", [None, 2])
def test_ctrl_c_keeps_the_finished_rows(workers):
    def interrupted(b, rows):
        if rows.max() == 599:
            raise KeyboardInterrupt
        return together(b, rows)

    with pytest.raises(KeyboardInterrupt) as caught:
        minimize_many(interrupted, STARTS, least_squares=True, workers=workers)
    kept = caught.value.bobyqa_result
    assert 0 < kept.success.sum() < 600
    assert np.array_equal(kept.x[kept.success], minimize_many(together, STARTS, least_squares=True).x[kept.success])


def test_progress_and_no_problems(capsys):
    minimize_many(together, STARTS, least_squares=True, progress=True)
    assert "600/600" in capsys.readouterr().err
    assert minimize_many(together, STARTS[:0], least_squares=True).x.shape == (0, 3)


@pytest.mark.parametrize(
    ("fun", "settings", "kind", "words"),
    [
        (together, {"x0": [1, 1, 1]}, InputError, "a row for each"),
        (together, {"lower": [0, 0]}, InputError, "broadcast"),
        (together, {"lower": 2, "upper": 1}, InputError, "must not exceed"),
        (together, {"journal": "runs.csv"}, InputError, "journal"),
        (together, {"least_squares": False}, ValueError, r"must return \(\d+,\)"),
        (lambda b, rows: DATA, {}, ValueError, "rows"),
        (lambda b, rows: b[:, :0], {}, ValueError, "residuals"),
        (lambda b, rows: b[:, 0] * 1j, {"least_squares": False}, TypeError, "real"),
        (lambda b, rows: b[:, : 2 + int(b[0, 0] > 1)], {}, ValueError, "another number"),
        (numba.njit(lambda b: b), {}, InputError, r"fun\(x, row"),
    ],
)
def test_refusals(fun, settings, kind, words):
    with pytest.raises(kind, match=words):
        minimize_many(fun, **{"x0": STARTS, "least_squares": True} | settings)
