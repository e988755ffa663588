"""`bobyqa run` and `bobyqa report`, on a small program."""

import json
import subprocess
import sys
import time

import numpy as np
import pytest

from bobyqa import read_journal
from bobyqa._command.outputs import EvaluationError, Output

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
    assert calls(home) <= len(history.fun) + 2
    assert [path.name for path in (home / "beam.runs").iterdir() if path.is_dir()] == ["best"]
    assert np.loadtxt(home / "beam.runs/best/beam.txt").tolist() == history.best.x.tolist()
    status, printed = bobyqa("report", home / "beam.csv", "--plot", home / "run.png")
    assert (status, (home / "run.png").exists()) == (0, True)
    assert printed.startswith("Converged")
    change(home, 'minimize = "mass"', 'minimize = "area"')
    assert "has changed" in bobyqa("run", home / "beam.toml")[1]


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
        "t,height\n0,2\n1,1\n2,\n3,0.25\n",
        "Höhe (height)\r\n\r\nHeight;sigma\r\n2;0,1\r\n1;0,1\r\n0,5;0,1\r\n0,25;0,1\r\n",
    ],
)
def test_a_fit(home, data):
    (home / "beam.csv").write_bytes(data.encode("cp1252"))
    outputs = 'height = { file = "curve.dat", column = "height" }'
    change(home, 'minimize = "mass"', 'data = "beam.csv"', "mass = {}\narea = { lower = 0.04 }", outputs)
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
        ('minimize = "mass"', "", "give one of minimize"),
    ],
)
def test_slips_are_named_before_anything_runs(home, old, new, words):
    change(home, old, new)
    status, printed = bobyqa("run", home / "beam.toml")
    assert (status, calls(home)) == (2, 0)
    assert words in printed


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("g = 1.5D+02", 150), ("g=0.25-100", 0.25e-100), ("  G =  -.5E1 dB", -5), ("g = 0x1.8p+1", 3),
        ("g = 1\ng = 2\nmax g = 3\ngg = 4", 2), ("a = 1, g = 2.5, b = 3", 2.5), ("a= 1.0 g= 7 at= 3", 7),
        ("g = ******", None), ("g = NaN", None), ("g = 1.5k", None), ("g = 1,5", None), ("g =", None),
        ("max g = 3", None),
    ],
)  # fmt: skip
def test_numbers_as_programs_print_them(text, value):
    if value is None:
        with pytest.raises(EvaluationError, match="the output g"):
            Output("g").read(text)
    else:
        assert Output("g").read(text) == [value]
