"""Whole studies with the command: goals, discrete variables, matched data, and reports."""

import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

from bobyqa import curve_fit, read_journal

pytestmark = pytest.mark.skipif(not shutil.which("awk"), reason="needs awk")

DESIGN = """
command = "awk -v w={{width}} -v n={{turns}} -v m={{metal}} -v k={{evaluation}} -f model.awk"
maximize = "gain"

[variables]
width = { start = 1, lower = 0.5, upper = 4, step = 0.5 }
turns = { start = 2, lower = 1, upper = 20, integer = true }
metal = { start = "iron", choices = ["iron", "ferrite"] }

[outputs]
gain = {}
mass = { upper = 21 }
"""
COIL = """BEGIN { print n, k >> "../../calls"; OFMT = "%.15g"
print "gain =", w * sqrt(n) * (m == "ferrite" ? 1.5 : 1) - w * w / 4; print "mass =", w * n + w }"""
FIT = """
command = "awk -v a={{size}} -v r={{rate}} -f model.awk"
data = "data.csv"

[variables]
size = { start = 1 }
rate = { start = 2, lower = 0 }

[outputs]
level = { column = "level" }
"""
DECAY = """BEGIN { print a >> "../../calls"; OFMT = "%.15g"; print "time level"
for (k = 0; k <= 600; k++) { t = 5 * (k / 600) ^ 2; print t, a * exp(-r * t) } }"""
TIMES = np.random.default_rng(0).uniform(0, 4.8, 25).round(3)
LEVELS = np.random.default_rng(1).normal(3 * np.exp(-0.7 * TIMES), 0.02).round(4)


def bobyqa(home, *arguments):
    """The exit status, all that was printed, and how often the program ran."""
    (home / "calls").write_text("")
    done = subprocess.run(
        [sys.executable, "-m", "bobyqa", *arguments], cwd=home, capture_output=True, text=True, check=False
    )
    assert "Traceback" not in done.stderr
    return done.returncode, done.stdout + done.stderr, (home / "calls").read_text().splitlines()


def set_up(home, study, program, levels=LEVELS):
    (home / "study.toml").write_text(study)
    (home / "model.awk").write_text(program)
    rows = (f"{t},{'' if k == 4 else level}" for k, (t, level) in enumerate(zip(TIMES, levels, strict=True)))
    (home / "data.csv").write_text("\n".join(["time (s),level", *rows]))


def fitted(levels):
    return curve_fit(lambda t, a, r: a * np.exp(-r * t), np.delete(TIMES, 4), np.delete(levels, 4))[0]


def test_a_gain_is_maximised_with_discrete_variables(tmp_path):
    set_up(tmp_path, DESIGN, COIL)
    status, printed, calls = bobyqa(tmp_path, "run", "study.toml")
    designs = ((w, n) for w in np.arange(1, 9) / 2 for n in range(1, 21) if w * n + w <= 21)
    gain, width, turns = max((1.5 * w * n**0.5 - w * w / 4, w, n) for w, n in designs)
    best = read_journal(tmp_path / "study.csv").best
    assert (status, best.params) == (0, {"width": width, "turns": turns, "metal": "ferrite"})
    assert best.fun == pytest.approx(gain)
    assert f"{gain:.6g}"[:-1] in printed
    assert f"-{gain:.3g}"[:-1] not in printed
    assert [call.split()[1] for call in calls] == [str(k + 1) for k in range(len(calls))]
    assert all(call.split()[0].isdigit() for call in calls)
    status, printed, calls = bobyqa(tmp_path, "report", "study.toml", "--plot", "run.png")
    assert (status, calls) == (0, [])
    assert re.search(r"gain +turns .* rises", printed)
    assert re.search(r"metal +iron", printed)


def test_a_budget_finds_the_lower_minimum(tmp_path):
    study = (
        'command = "awk -v x={{x}} -f model.awk"\nminimize = "f"\n[variables]\nx = {start = 1, lower = -2, upper = 2}'
    )
    set_up(tmp_path, study, 'BEGIN { printf "f = %.15g\\n", (x * x - 1) ^ 2 + x / 4 }')
    bobyqa(tmp_path, "run", "study.toml")
    assert read_journal(tmp_path / "study.csv").best.x > 0
    (tmp_path / "study.toml").write_text(f"budget = 90\n{study}")
    assert bobyqa(tmp_path, "run", "study.toml")[0] == 0
    assert read_journal(tmp_path / "study.csv").best.x == pytest.approx([-1.03], abs=0.01)


def test_a_limit_has_its_price_and_a_new_limit_its_report(tmp_path):
    study = DESIGN.replace(", step = 0.5", "").replace("integer = true", "fixed = true").replace("21", "6")
    set_up(tmp_path, study, COIL)
    assert bobyqa(tmp_path, "run", "study.toml")[0] == 0
    price = re.search(r"mass .* yes +(\S+)", bobyqa(tmp_path, "report", "study.toml")[1])[1]
    assert float(price) == pytest.approx((1.5 * 2**0.5 - 1) / 3, rel=0.01)
    (tmp_path / "study.toml").write_text(study.replace("upper = 6", "upper = 4"))
    printed = bobyqa(tmp_path, "report", "study.toml")[1]
    assert float(re.search(r"mass +(\S+)", printed)[1]) <= 4
    assert "has changed" in printed


def test_unsorted_data_are_matched_and_a_correction_wastes_little(tmp_path):
    set_up(tmp_path, FIT, DECAY, wrong := LEVELS + 0.3 * (np.arange(25) == 7))
    status, printed, calls = bobyqa(tmp_path, "run", "--check", "study.toml")
    assert (status, len(calls)) == (0, 1)
    assert re.search(rf"2 +{TIMES[0]} +{LEVELS[0]} +{np.exp(-2 * TIMES[0]):.3g}"[:-1], printed)
    status, _, first = bobyqa(tmp_path, "run", "study.toml")
    assert status == 0
    assert read_journal(tmp_path / "study.csv").best.x == pytest.approx(fitted(wrong), rel=1e-3)
    printed = bobyqa(tmp_path, "report", "study.toml", "--plot", "fit.png")[1]
    assert re.search(r"residual\n *level +9 ", printed)
    assert (tmp_path / "fit.png").exists()
    set_up(tmp_path, FIT, DECAY)
    status, _, second = bobyqa(tmp_path, "run", "study.toml")
    assert status == 0
    assert read_journal(tmp_path / "study.csv").best.x == pytest.approx(fitted(LEVELS), rel=1e-3)
    assert len(second) <= min(len(first) / 2, 8)  # two checks, two steps, and the Jacobian with its check
    assert len(bobyqa(tmp_path, "run", "study.toml")[2]) == 2


def test_a_changed_program_gives_the_new_answer(tmp_path):
    for factor in 1, 2:
        set_up(tmp_path, FIT, DECAY.replace("a * exp", f"{factor} * a * exp"))
        assert bobyqa(tmp_path, "run", "study.toml")[0] == 0
        assert read_journal(tmp_path / "study.csv").best.x == pytest.approx(fitted(LEVELS) / [factor, 1], rel=1e-3)
    set_up(tmp_path, FIT, DECAY.replace("a * exp", "4 * a * exp"), 2 * LEVELS)
    assert bobyqa(tmp_path, "run", "study.toml")[0] == 0
    assert read_journal(tmp_path / "study.csv").best.x == pytest.approx(fitted(LEVELS) / [2, 1], rel=1e-3)


@pytest.mark.parametrize(
    ("study", "old", "new", "words"),
    [
        (DESIGN, "maximize", "maximise", "maximize"),
        (DESIGN, "integer = true", 'integer = "yes"', "true or false"),
        (DESIGN, '"iron", choices', '"tin", choices', "tin"),
        (DESIGN, "step = 0.5", "step = 0", "positive"),
        (DESIGN, "mass = {", "weight = {", "weight"),
        (FIT, "data = ", 'match = "tim"\ndata = ', "time"),
        (FIT, "data = ", "match_scale = 1000\ndata = ", "match_scale"),
        (FIT, "data = ", "match_scale = 0\ndata = ", "match_scale"),
        (FIT, 'column = "level"', 'column = "levle"', "levle"),
    ],
    ids=lambda value: value[:20],
)
def test_a_slip_gets_one_line_and_costs_at_most_one_evaluation(tmp_path, study, old, new, words):
    set_up(tmp_path, "workers = 3\n" + study.replace(old, new), COIL if study is DESIGN else DECAY)
    status, printed, calls = bobyqa(tmp_path, "run", "study.toml")
    assert (status, len(calls) <= 1) == (2, True)
    assert words in printed.splitlines()[-1].partition("bobyqa: ")[2]


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_another_unit_of_time_is_named(tmp_path, factor):
    set_up(tmp_path, FIT, DECAY.replace("print t,", f"print t * {factor},"))
    status, printed, calls = bobyqa(tmp_path, "run", "study.toml")
    assert (status, len(calls), "match_scale" in printed) == (2, 1, True)
    (tmp_path / "study.toml").write_text(f"match_scale = {factor}\n{FIT}")
    assert bobyqa(tmp_path, "run", "study.toml")[0] == 0
    assert read_journal(tmp_path / "study.csv").best.x == pytest.approx(fitted(LEVELS), rel=1e-3)
