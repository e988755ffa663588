"""Compiled objectives, at both doors."""

import ctypes
import os
import signal
import sys
import threading
from concurrent.futures import ProcessPoolExecutor

import cffi
import numba
import numpy as np
import pytest
from numba import types
from programs import ROOT, python, run
from scipy import LowLevelCallable

from bobyqa import InputError, Status, e04jcf, minimize

DOUBLES, INTS = ctypes.POINTER(ctypes.c_double), ctypes.POINTER(ctypes.c_int)
RETURNING = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, DOUBLES, ctypes.c_void_p)
INFORMING = ctypes.CFUNCTYPE(None, ctypes.c_int, DOUBLES, DOUBLES, ctypes.c_void_p, INTS)
POINTER = types.CPointer(types.float64)
START = [-1.2, 1.0]


def valley(x, a=1.0):
    u, v = x[0] - a, x[1] - x[0] * x[0]
    return u * u + 9 * (v * v)


jitted = numba.njit(valley)


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    """Under wine there is no compiler, so it comes ready built."""
    path = os.environ.get("BOBYQA_TEST_LIBRARY") or tmp_path_factory.mktemp("native") / "objectives.so"
    if not os.path.exists(path):
        run(
            "cc", "-shared", "-fPIC", "-ffp-contract=off", ROOT / "tests" / "python" / "native_objectives.c", "-o", path
        )
    return ctypes.CDLL(str(path))


@pytest.fixture(scope="module")
def forms(library):
    ffi = cffi.FFI()
    ffi.cdef("double returning(int, const double *, void *); void informing(int, double *, double *, void *, int *);")
    opened = ffi.dlopen(library._name)

    def informing(n, x, f, data, inform):
        f[0] = jitted(x)

    yield {
        "njit": jitted,
        "cfunc": numba.cfunc(types.float64(types.intc, POINTER, types.voidptr))(lambda n, x, data: jitted(x)),
        "informing cfunc": numba.cfunc(
            types.void(types.intc, POINTER, POINTER, types.voidptr, types.CPointer(types.intc))
        )(informing),
        "ctypes": RETURNING(("returning", library)),
        "informing ctypes": INFORMING(("informing", library)),
        "cffi": opened.returning,
        "informing cffi": opened.informing,
        "LowLevelCallable": LowLevelCallable(RETURNING(("returning", library))),
    }
    ffi.dlclose(opened)


def outcome(result):
    return result.x.tolist(), result.fun, result.nfev, result.status


@pytest.mark.parametrize(
    "door",
    [
        lambda fun: minimize(fun, START),
        lambda fun: minimize(fun, START, callback=id, history=True),
        lambda fun: minimize(fun, START, workers=3),
        lambda fun: e04jcf(fun, 5, START, [-5, -5], [5, 5], 0.5, 1e-8, 999, monfun=lambda *_: None),
    ],
)
def test_every_form_gives_the_bits_of_a_python_objective(forms, door):
    expected = outcome(door(valley))
    assert {name: outcome(door(fun)) for name, fun in forms.items()} == dict.fromkeys(forms, expected)


def test_data_reaches_the_function(forms, library):
    expected, two = outcome(minimize(valley, START, (2.0,))), ctypes.c_double(2)
    assert outcome(minimize(jitted, START, (2.0,))) == expected
    for data in (np.array([2.0]), two, ctypes.pointer(two), cffi.FFI().new("double *", 2)):
        assert outcome(minimize(forms["ctypes"], START, (data,))) == expected
    carrying = LowLevelCallable(forms["ctypes"], ctypes.cast(ctypes.pointer(two), ctypes.c_void_p))
    assert outcome(minimize(carrying, START)) == expected
    assert e04jcf(forms["cffi"], 5, START, [-5, -5], [5, 5], 0.5, 1e-8, 999, data=two).x == pytest.approx([2, 4])


def test_numba_takes_arguments_of_any_type():
    fit = numba.njit(lambda b, t, y, power: np.sum((b[0] * t**power + b[1] - y) ** 2))
    t = np.arange(5.0)
    assert minimize(fit, [0, 0], (t, 3 * t**2 - 1, 2)).x == pytest.approx([3, -1])


def test_negative_inform_stops(library):
    result = minimize(INFORMING(("stopping", library)), START, ctypes.c_int(7))
    assert (result.status, result.nfev) == (Status.STOPPED, 7)


@numba.njit
def fragile(x):
    if x[0] > 0:
        raise ValueError("too far")
    return jitted(x)


@pytest.mark.parametrize("as_cfunc", [False, True])
def test_failure_in_numba_is_reported_or_caught(as_cfunc):
    signature = types.float64(types.intc, POINTER, types.voidptr)
    fun = numba.cfunc(signature)(lambda n, x, data: fragile(x)) if as_cfunc else fragile
    with pytest.raises(ValueError, match="too far") as caught:
        minimize(fun, START)
    assert 1 <= caught.value.bobyqa_result.fun < valley(START)
    result = minimize(fun, START, catch=ValueError)
    assert result.nfail > 0
    assert result.fun == pytest.approx(1, abs=1e-3)


def test_the_gil_is_released_and_ctrl_c_is_seen(library):
    flag = ctypes.c_int(0)

    def interrupt():
        while flag.value == 0:
            pass
        flag.value = 2
        signal.raise_signal(signal.SIGINT)

    thread = threading.Thread(target=interrupt)
    thread.start()
    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(RETURNING(("waiting", library)), START, flag)
    thread.join()
    assert 1 <= caught.value.bobyqa_result.nfev < minimize(valley, START).nfev


def test_wrong_functions_are_refused_by_name(forms, library):
    wrong = [
        (library.returning, (), "argtypes not set"),
        (ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(abs), (), r"signature double \(double\)"),
        (numba.cfunc("float64(float64)")(lambda x: x), (), r"signature double \(double\)"),
        (cffi.FFI().cast("float (*)(int, float *, void *)", 8), (), "signature float"),
        (RETURNING(), (), "null pointer"),
        (numba.njit(lambda x: x), (), "returns array"),
        (numba.njit(lambda x, a: a), (), "cannot be compiled"),
        (forms["ctypes"], (1.5,), "no address"),
        (forms["ctypes"], (None, None), "one pointer"),
    ]
    for fun, args, message in wrong:
        with pytest.raises(InputError, match=message):
            minimize(fun, START, args)
    with ProcessPoolExecutor(1) as processes, pytest.raises(InputError, match="another process"):
        minimize(forms["ctypes"], START, workers=processes)


def test_import_and_a_plain_solve_load_nothing_optional():
    program = "import sys, bobyqa, math; bobyqa.minimize(math.fsum, [1], lower=0); print(*sys.modules)"
    loaded = {name.partition(".")[0] for name in python(program).split()}
    assert loaded - sys.stdlib_module_names - {"__main__", "_distutils_hack"} <= {"bobyqa", "numpy", "sitecustomize"}


def test_a_function_that_is_compiled_anew_or_inlined():
    space = {"AIM": 1.0}
    fun = numba.njit(eval("lambda x: (x[0] - AIM) ** 2", space))
    for space["AIM"] in (1.0, 2.0, 3.0):
        fun.recompile()
        assert minimize(fun, [0]).x == pytest.approx([space["AIM"]])
    assert minimize(numba.njit(inline="always")(fun.py_func), [0]).x == pytest.approx([3])


def test_a_function_with_outputs_gets_an_array_despite_names():
    fun = numba.njit(lambda x: (x[0] ** 2, x.copy()))
    assert minimize(fun, {"a": 3}, output_bounds=[(1, None)]).params == pytest.approx({"a": 1})
