"""`bobyqa run` and `bobyqa report`, on a small program."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from bobyqa import read_journal

PROGRAM = """
import math, os, sys, time
home = os.path.dirname(__file__)
w, h = map(float, open("beam.txt").read().split())
print(w, h, file=open(home + "/calls", "a"))
if os.path.exists(home + "/down") and len(open(home + "/calls").readlines()) > 8:
    sys.exit("no licence")
if w > 5:
    time.sleep(100)
print(f"step 1\\n MASS = {w + 100 * h:.15E} kg".replace("E", "D"))
print(f"area={w * h!r}")
print("t height", *(f"{t} {w * math.exp(-100 * h * t)}" for t in range(4)), sep="\\n", file=open("curve.dat", "w"))
"""
STUDY = f"""
command = [{json.dumps(sys.executable)}, "-S", "program.py"]
templates = {{ "beam.in" = "beam.txt" }}
minimize = "mass"
workers = 2
ftol = 1e-6

[variables]
"w; rm" = {{ start = 3, lower = 0.1, upper = 4 }}
h = {{ start = 0.03, lower = 1e-4, log = true }}

[outputs]
mass = {{}}
area = {{ lower = 0.04 }}
"""
COMMAND = [sys.executable, "-m", "bobyqa"]
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs a shell")


@pytest.fixture
def home(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "beam.in").write_text("{{w; rm}}\n{{ h:24.16e}}\n")
    (tmp_path / "beam.toml").write_text(STUDY)
    return tmp_path


def change(home, *pairs):
    text = STUDY
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    (home / "beam.toml").write_text(text)


def bobyqa(*arguments):
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, check=False)
    assert "Traceback" not in done.stderr
    return done.returncode, done.stdout + done.stderr


def calls(home):
    return len((home / "calls").read_text().splitlines()) if (home / "calls").exists() else 0


def test_killed_watched_and_resumed(home):
    with subprocess.Popen([*COMMAND, "run", home / "beam.toml"], stderr=subprocess.DEVNULL) as process:
        while calls(home) < 12 and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    assert "has not finished" in bobyqa("report", home / "beam.csv")[1]
    status, printed = bobyqa("run", home / "beam.toml")
    history = read_journal(home / "beam.csv")
    assert (status, history.best.fun) == (0, pytest.approx(4, rel=1e-5))
    assert "area" in printed
    assert calls(home) <= len(history.fun) + 2 + 2  # those in flight, and those that are checked
    assert [path.name for path in (home / "beam.runs").iterdir() if path.is_dir()] == ["best"]
    assert np.loadtxt(home / "beam.runs/best/beam.txt").tolist() == history.best.x.tolist()
    status, printed = bobyqa("report", home / "beam.csv", "--plot", home / "run.png")
    assert (status, (home / "run.png").exists()) == (0, True)
    assert printed.startswith("Converged")
    change(home, 'minimize = "mass"', 'maximize = "area"', "mass = {}", "mass = { upper = 6 }", "lower = 0.04", "")
    assert "evaluations are used again" in bobyqa("run", home / "beam.toml")[1]
    assert read_journal(home / "beam.csv").best.fun == pytest.approx(0.09, rel=1e-5)
    assert len(read_journal(home / "beam.1.csv").fun) == len(history.fun)


def test_an_outage(home):
    (home / "down").touch()
    status, printed = bobyqa("run", home / "beam.toml")
    assert (status, calls(home) <= 48) == (1, True)
    assert "has broken" in printed
    assert "code 1" in bobyqa("report", home / "beam.csv")[1]
    assert "no licence" in next(home.glob("beam.runs/failed-*/stderr.txt")).read_text()
    (home / "down").unlink()
    assert bobyqa("run", home / "beam.toml")[0] == 0


def test_a_check(home):
    assert "mass = 6.0\narea = 0.09\n" in bobyqa("run", "--check", home / "beam.toml")[1]
    assert (calls(home), (home / "beam.csv").exists()) == (1, False)
    change(home, "area =", "gain =")
    status, printed = bobyqa("run", "--check", home / "beam.toml")
    assert (status, "gain was not found" in printed, str(home / "beam.runs") in printed) == (1, True, True)
    change(home, "start = 3, lower = 0.1, upper = 4", "start = 6", "workers = 2", "timeout = 0.5")
    assert "timeout of 0.5 s" in bobyqa("run", "--check", home / "beam.toml")[1]


@pytest.mark.parametrize(
    "data",
    [
        "height (m)\n2\n1.000\n0.5\n0.250\n",
        "time (s),height [m]\n0,2\n1,1\n2,0.5\n3,0.25\n",
        "t,height\n0,2\n1,1\n2,\n3,0.25\n",
        "Höhe (height)\r\n\r\nHeight;sigma\r\n2;0,1\r\n1;0,1\r\n0,5;0,1\r\n0,25;0,1\r\n",
    ],
)
def test_a_fit(home, data):
    (home / "beam.csv").write_bytes(data.encode("cp1252"))
    outputs = 'height = { file = "curve.dat", column = "height" }\nmass = {}'
    change(
        home, 'minimize = "mass"', 'data = "beam.csv"\nintervals = 0.9', "mass = {}\narea = { lower = 0.04 }", outputs
    )
    assert bobyqa("run", home / "beam.toml")[0] == 0
    assert read_journal(home / "beam.journal.csv").best.x == pytest.approx([2, np.log(2) / 100], rel=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("workers", "wokers", "'wokers' is unknown; write 'workers'"),
        ("workers = 2", 'workers = "2"', "without quotes"),
        ("workers = 2", "workers = 0", "workers is 0"),
        ("upper", "uper", "variables.w; rm.uper"),
        ("h = {", "height = {", "{{ h:24.16e}}, which is no variable"),
        ("[variables]", "[variables]\nd = { start = 1 }", "variables.d never reaches"),
        ('"beam.in"', '"beam.inn"', "beam.inn, which cannot be read"),
        ('"beam.txt"', '"../beam.txt"', "within the evaluation's folder"),
        ("command = [", 'command = ["no-such-program", ', "cannot be run"),
        ("command = [", 'command = "cat < in"\n#', "no shell"),
        ("start = 3", "start = 3,5", "not TOML"),
        ("mass = {}", "mass = { pattern = 'mass' }", "one group"),
        ("mass = {}", "mass = {}\nmaxfev = 3", "move it above"),
        ("minimize", "maximise", "write 'maximize'"),
        ('minimize = "mass"', "", "give one of minimize"),
    ],
)
def test_slips_are_named_before_anything_runs(home, old, new, words):
    change(home, old, new)
    status, printed = bobyqa("run", home / "beam.toml")
    assert (status, calls(home)) == (2, 0)
    assert words in printed


def study(home, script, command="sh m.sh {{a}}", more="", outputs="f = {}", start=2.0):
    (home / "m.sh").write_bytes(script.encode())
    text = (
        f'command = "{command}"\nminimize = "f"\n{more}\n[variables]\na = {{ start = {start} }}\n[outputs]\n{outputs}'
    )
    (home / "s.toml").write_text(text)
    return home / "s.toml"


def check(*arguments, **settings):
    return bobyqa("run", "--check", study(*arguments, **settings))[1]


@posix
def test_a_file_of_the_users_is_read_but_never_written(tmp_path):
    (tmp_path / "result.raw").write_text("7")
    assert "f = 7.0" in check(tmp_path, 'echo "f = $(cat $2)"; echo $1 > $2', "sh m.sh {{a}} result.raw")
    assert (tmp_path / "result.raw").read_text() == "7"


@posix
@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("true", "did not write out"),
        ("echo done >> out", "not found"),
        ("echo f = 3 >> out", "f = 3.0"),
        ("echo f = 1 > out", "f = 1.0"),
    ],
)
def test_only_what_this_evaluation_wrote_is_read(tmp_path, script, words):
    (tmp_path / "out").write_text("f = 1\n")
    assert words in check(tmp_path, script, more='files = ["out"]', outputs='f = { file = "out" }')


@posix
def test_a_value_is_written_with_its_point(tmp_path):
    assert "f = 1e-05" in check(tmp_path, "[ $1 = 1.0e-05 ] && echo f = $1", start=1e-5)
    assert "overflows its 6 columns" in check(tmp_path, "", "sh m.sh {{a:6.2f}}", start=12345.0)


@posix
@pytest.mark.parametrize("command", ["sh m.sh {{a}}", "./m.sh {{a}}", "./made {{a}}"])
def test_scripts_as_windows_saves_them(tmp_path, command):
    path = study(tmp_path, "\ufeff#!/bin/sh\r\n\r\necho f = $1\r\n", command, 'templates = { "m.sh" = "made" }')
    (tmp_path / "m.sh").chmod(0o755)
    assert "f = 2.0" in bobyqa("run", "--check", path)[1]


@posix
def test_a_unit_may_not_change(tmp_path):
    path = study(tmp_path, "[ $1 = 2.0 ] && echo f = 950 Hz || echo f = 1.2 kHz", more="maxfev = 3")
    assert "is in 'kHz', but was in 'Hz'" in bobyqa("run", path)[1]


def sleepers(name):
    return subprocess.run(["pgrep", "-f", f"^sleep {name}"], capture_output=True, check=False).stdout.split()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows a process that has left its session")
@pytest.mark.parametrize("is_killed", [False, True])
def test_no_program_outlives_its_run(tmp_path, is_killed):
    name = f"100.{os.getpid()}{int(is_killed)}"
    script = f"setsid sleep {name} &\ntimeout 200 sleep {name}\n"
    path = study(tmp_path, script, more="" if is_killed else "timeout = 2\nmaxfev = 1")
    with subprocess.Popen([*COMMAND, "run", path], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while is_killed and len(sleepers(name)) < 2 and process.poll() is None:
            time.sleep(0.01)
        assert process.poll() is None
        if is_killed:
            process.kill()
    for _ in range(3000):
        if not sleepers(name):
            break
        time.sleep(0.01)
    assert not sleepers(name)


@posix
@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_an_interrupt_leaves_folders_only_for_real_failures(tmp_path, workers, name):
    script = "[ $2 = 1 ] && exec echo f = 1\n[ $2 = 2 ] && exit 1\ntouch ../../begun\nsleep 100\n"
    path, journal = study(tmp_path, script, "sh m.sh {{a}} {{evaluation}}", f"workers = {workers}"), tmp_path / "s.csv"
    listen = "import signal as s; s.signal(s.SIGINT, s.default_int_handler); from bobyqa._command.main import main"
    with subprocess.Popen([sys.executable, "-c", f"{listen}; exit(main())", "run", path]) as process:
        while process.poll() is None and not ((tmp_path / "begun").exists() and [*tmp_path.glob("s.runs/failed-*")]):
            time.sleep(0.01)
        process.send_signal(getattr(signal, name))
    (reason,) = read_journal(journal).reasons.values()
    best, failed = sorted(path for path in (tmp_path / "s.runs").iterdir() if path.is_dir())
    assert (process.returncode, best.name) == (130, "best")
    assert "code 1" in reason
    assert reason.endswith(failed.name)


def test_a_log_file_is_not_flooded(home):
    assert bobyqa("run", home / "beam.toml")[1].count("evaluations/s") <= 5
