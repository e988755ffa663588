"""No paid evaluation is lost."""

import errno
import os
import re
import shutil
import stat
import time
from contextlib import suppress

import numpy as np
import pandas
import pytest
from objectives import Inline, Recorder, rosenbrock
from programs import python

from bobyqa import InputError, Solver, minimize, read_journal

START = [-1.2, 1.0]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.csv"


def resume(path, fun=rosenbrock, x0=START, **settings):
    objective = Recorder(fun)
    return minimize(objective, x0, journal=path, recheck=False, **settings), objective


def test_each_row_is_in_the_file_with_exact_digits_before_the_next_evaluation(path):
    def fun(x):
        assert len(read_journal(path).fun) == len(objective.xs) - 1
        return rosenbrock(x) if x[1] < 1.3 else np.nan

    objective = Recorder(fun)
    assert minimize(objective, START, journal=path).nfail > 0
    assert re.match(
        r"x1,x2,f,run,settings,journal_version,ending\n-1.2,1.0,24.199999999999996,1,\d+,4,\n", path.read_text()
    )
    assert np.array_equal(read_journal(path).x, objective.xs)
    assert np.array_equal(read_journal(path).fun, objective.fs, equal_nan=True)


KILLED = """
import itertools, os, sys, bobyqa
from objectives import rosenbrock
calls = itertools.count()
def fun(x):
    if next(calls) == int(sys.argv[2]):
        os.kill(os.getpid(), 9)
    return rosenbrock(x)
bobyqa.minimize(fun, [-1.2, 1], journal=sys.argv[1])
"""


@pytest.mark.parametrize("finished", [0, 1, 5, 40, 100])
def test_after_sigkill_nothing_is_repeated_and_the_bits_are_the_same(path, finished):
    python(KILLED, path, finished, status=9 if os.name == "nt" else -9)
    unbroken = minimize(rosenbrock, START, history=True)
    result, objective = resume(path, history=True)
    assert np.array_equal(objective.xs, unbroken.history.x[finished:])
    assert repr(result) == repr(unbroken)


def test_a_file_cut_at_any_byte_is_never_misread(path):
    expected = resume(path, maxfev=6)[0]
    whole = path.read_bytes()
    for size in range(len(whole) + 1):
        path.write_bytes(whole[:size])
        result, objective = resume(path, maxfev=6)
        assert repr(result) == repr(expected)
        assert path.read_bytes().rstrip(b",\n") == whole.rstrip(b",\n")
        assert len(objective.xs) == 6 - max(0, whole[: size + 2].count(b"\n") - 1)


def test_a_larger_budget_carries_on(path):
    resume(path, maxfev=30)
    result, objective = resume(path)
    assert repr(result) == repr(minimize(rosenbrock, START))
    assert len(objective.xs) == result.nfev - 30
    assert not resume(path)[1].xs
    assert resume(path, maxfev=5)[0].fun == result.fun


def test_other_settings_use_the_rows_as_known_points_and_can_resume_in_turn(path):
    first, _ = resume(path, maxfev=90)
    copy = shutil.copy(path, path.with_name("copy.csv"))
    result, objective = resume(path, x0=[0, 0])
    assert result.success
    assert result.fun < first.fun
    assert len(objective.xs) < 0.6 * minimize(rosenbrock, START).nfev

    resume(copy, x0=[0, 0], maxfev=10)
    assert repr(resume(copy, x0=[0, 0])[0]) == repr(result)
    assert copy.read_bytes() == path.read_bytes()


def test_a_noisy_run_resumes(path):
    def noisy(x):
        return rosenbrock(x) + np.random.default_rng(len(read_journal(path).fun)).normal(0, 0.01)

    expected, _ = resume(path, noisy, noisy=True, maxfev=150)
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:101]))
    result, objective = resume(path, noisy, noisy=True, maxfev=150)
    assert len(objective.xs) == 50
    assert repr(result) == repr(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x1,x2,x3,f,run,journal_version\n1,2,3,4,1,1\n", "has 3 variables but x0 has 2"),
        ("x1,x2,f,run,journal_version\n1,2,3,1,5\n", "upgrade bobyqa"),
        ("x1,x2,f\n1,2,3\n", "pass it as known"),
        ("Dear reader,\n", "no header"),
    ],
)
def test_a_foreign_file_is_refused_and_left_untouched(path, text, message):
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        resume(path)
    assert path.read_text() == text


def test_a_journal_in_use_is_refused(path):
    holder = Solver(START, journal=path)
    holder.tell(rosenbrock(holder.ask()))
    before = path.read_bytes()
    with pytest.raises(InputError, match="in use by another run"):
        resume(path)
    assert path.read_bytes() == before


def test_a_full_disk_is_a_clear_error_with_the_result_and_whole_rows(path):
    program = """
import errno, os, sys, bobyqa
from objectives import rosenbrock
def write(descriptor, data, write=os.write):
    room = 1000 - os.lseek(descriptor, 0, os.SEEK_CUR)
    if room <= 0:
        raise OSError(errno.EFBIG, "File too large")
    return write(descriptor, data[:room])
if os.name == "nt":  # which has no limit on the size of a file
    os.write = write
else:
    import resource
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
try:
    bobyqa.minimize(rosenbrock, [-1.2, 1], journal=sys.argv[1])
except OSError as error:
    print(error.errno, error.bobyqa_result.nfev, error)
"""
    code, nfev, message = python(program, path).split(maxsplit=2)
    assert int(code) == errno.EFBIG
    assert "free some space" in message
    assert path.read_text().endswith(",4,\n")
    assert int(nfev) == len(read_journal(path).fun) + 1
    assert repr(resume(path)[0]) == repr(minimize(rosenbrock, START))


def test_a_journal_from_a_spreadsheet_resumes_in_its_own_dialect(path):
    resume(path, maxfev=30)
    path.write_bytes(
        b"\xef\xbb\xbf" + path.read_bytes().translate(bytes.maketrans(b",.", b";,")).replace(b"\n", b"\r\n")
    )
    result, objective = resume(path)
    assert len(objective.xs) == result.nfev - 30
    assert np.array_equal(read_journal(path).x, minimize(rosenbrock, START, history=True).history.x)


@pytest.mark.parametrize("change", ["rename", "delete", "overwrite"])
def test_a_file_that_is_replaced_during_the_run_loses_no_row(path, change):
    def fun(x):
        if len(objective.xs) == 10:
            path.with_name("copy").write_bytes(path.read_bytes() + b"# a note\n")
        if len(objective.xs) == 20:
            act = {"rename": os.replace, "delete": lambda _, p: p.unlink(), "overwrite": shutil.copyfile}[change]
            with suppress(*[PermissionError] * (os.name == "nt")):  # Windows itself protects an open file
                act(path.with_name("copy"), path)
        return rosenbrock(x)

    objective = Recorder(fun)
    minimize(objective, START, journal=path)
    assert np.array_equal(read_journal(path).x, objective.xs)
    assert not resume(path)[1].xs


def test_slow_rows_that_arrive_together_are_each_forced_to_the_disk(path, monkeypatch):
    forced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: forced.append(os.fstat(descriptor)))
    minimize(lambda x: time.sleep(0.21) or rosenbrock(x), START, journal=path, workers=Inline(4), maxfev=5)
    assert len({status.st_size for status in forced if stat.S_ISREG(status.st_mode)}) == 5
    assert any(stat.S_ISDIR(status.st_mode) for status in forced) == (os.name == "posix")
    forced.clear()
    resume(path)
    assert forced[0].st_size > 5000  # quick rows wait for the end
    assert max(status.st_size for status in forced) == path.stat().st_size


def test_a_solver_says_how_to_release_its_journal(path):
    first = Solver(START, journal=path)
    first.tell(rosenbrock(first.ask()))
    with pytest.raises(InputError, match=r"call its close\(\)"):
        Solver(START, journal=path)
    first.close()
    assert resume(path, maxfev=9)[0].nfev == 9
    first.tell(rosenbrock(first.ask()))
    assert first.result.nfev == len(read_journal(path).fun) == 10


def test_pandas_reads_a_row_for_each_evaluation(path):
    result, objective = resume(path)
    table = pandas.read_csv(path)
    assert table.f.tolist() == pytest.approx(objective.fs, rel=1e-15)
    assert table.ending.dropna().tolist() == [table.ending[result.nfev - 1]]


def test_ctrl_c_while_a_row_is_written_does_not_lose_it(path, monkeypatch):
    def interrupt(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    def fun(x):
        if len(objective.xs) == 7:
            monkeypatch.setattr(os, "write", interrupt)
        return rosenbrock(x)

    objective = Recorder(fun)
    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(objective, START, journal=path)
    assert caught.value.bobyqa_result.nfev == len(read_journal(path).fun) == len(objective.xs)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["size", "σ"])  # noqa: RUF001
def test_a_file_cut_inside_a_character_goes_on_in_its_encoding(path, name, encoding):
    def run():
        calls, labels = [], ["Ölmaß", "鋼", "🔩"]
        start, settings = {"kind": labels[0], name: 0}, {"choices": {"kind": labels}, "maxfev": 6, "recheck": False}
        result = minimize(lambda p: calls.append(p) or len(p["kind"]) + p[name] ** 2, start, journal=path, **settings)
        return repr(result), len(calls)

    expected, text = run()[0], path.read_text("utf-8")
    first = 0 if encoding == "utf-8" else text.index("\n")
    for place in (place for place in range(first, len(text)) if not text[place].isascii()):
        for size in range(len(text[:place].encode(encoding)) + 1, len(text[: place + 1].encode(encoding))):
            for padding in b"", b"\0" * 8 * (encoding != "utf-16"):  # a power cut leaves zeros
                path.write_bytes(text.encode(encoding)[:size] + padding)
                assert run() == (expected, 6 - max(text[:place].count("\n") - 1, 0))
                assert path.read_text(encoding) == text
