"""Each effect and price that `bobyqa report` prints agrees with differences of the program itself."""

import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from programs import ROOT
from scipy.optimize import brentq, minimize_scalar

from bobyqa import read_journal
from bobyqa._command.study import read_study

pytestmark = pytest.mark.skipif(not shutil.which("awk"), reason="needs awk")

#: A name for each study: its goal, variables and outputs, and its program.
STUDIES = {
    "gearbox": (
        """minimize = "loss"
        [variables]
        teeth = { start = 30, lower = 8, upper = 90, integer = true }
        pitch = { start = 0.002, choices = [0.001, 0.00125, 0.0015, 0.002, 0.0025, 0.003, 0.004, 0.005, 0.008] }
        oil = { start = "thin", choices = ["thin", "thick"] }
        width = { start = 0.03, lower = 0.005, upper = 0.2 }
        [outputs]
        loss = {}
        stress = { upper = 2e8 }
        size = { upper = 0.11 }""",
        """print "loss =", (oil == "thin" ? 1 : 0.8) * (900 / teeth + 4e4 * pitch * sqrt(width) + 300 * width)
        print "stress =", 45 * (1 + 6 / teeth) / (teeth * pitch * pitch * width); print "size =", teeth * pitch""",
    ),
    "vessel": (
        """maximize = "volume"
        [variables]
        radius = { start = 4e5, lower = 1e4 }
        height = { start = 2e-4, lower = 1e-6, upper = 1, log = true }
        [outputs]
        volume = {}
        area = { upper = 6e-6 }""",
        """r = radius / 1e6; h = height * 1e3
        print "volume =", 1e9 * r * r * h; print "area =", 1e-6 * (2 * r * r + 2 * r * h * (1 + h / 10))""",
    ),
    "beam": (
        """minimize = "mass"
        [variables]
        width = { start = 2.0, lower = 0.1 }
        depth = { start = 3.0, lower = 0.1 }
        web = { start = 1.0, lower = 0.1 }
        [outputs]
        mass = {}
        sag = { upper = 0.1 }
        slender = { upper = 2 }""",
        """print "mass =", width * depth * (web + 1 / web); print "sag =", 1 / (width * depth ^ 3)
        print "slender =", depth / width""",
    ),
    "cavity": (
        """minimize = "leak"
        [variables]
        colour = { start = 1550.4, lower = 1549, upper = 1552 }
        gap = { start = 3e-7, lower = 2e-7 }
        tilt = { start = 0.3 }
        [outputs]
        leak = {}
        phase = {}""",
        """d = colour - 1550.1 - tilt / 3
        print "leak =", log(1 + 4 * d * d) + exp(gap * 2e6) + (tilt + 0.2) ^ 2
        print "phase =", sin(3 * d + gap * 1e6)""",
    ),
    "decay": (
        """data = "data.csv"
        [variables]
        size = { start = 2e-9 }
        rate = { start = 900, lower = 0 }
        bend = { start = 1, lower = 0.2 }
        [outputs]
        level = { column = "level" }""",
        """print "level"; for (k = 1; k <= 20; k++) print size * exp(-(rate * k / 5000) ^ bend)""",
    ),
}
LEVELS = 3e-9 * np.exp(-((0.14 * np.arange(1, 21)) ** 1.3)) + np.random.default_rng(0).normal(0, 3e-11, 20)


def bobyqa(path, action):
    done = subprocess.run([sys.executable, "-m", "bobyqa", action, path], capture_output=True, text=True, check=False)
    assert not re.search("Traceback|Warning", done.stderr), done.stderr
    return done.stdout


def set_up(home, name, settings="", digits=12):
    text, program = STUDIES[name]
    names = re.findall(r"(\w+) = { start", text)
    words = " ".join(f"-v {each}={{{{{each}}}}}" for each in names)
    (home / "model.awk").write_text(f'BEGIN {{ OFMT = "%.{digits}g"\n{program} }}')
    (home / "data.csv").write_text("\n".join(["level", *map(str, LEVELS)]))
    (home / "study.toml").write_text(f'command = "awk {words} -f model.awk"\n{settings}\n{text}')
    return home / "study.toml"


def checked_effects(path, printed, both_ways=False):
    """The outputs and variables of the effects that are given, after checking each against the program."""
    study, best = read_study(path), read_journal(path.with_suffix(".csv")).best
    point, folder = study.problem.space.namer()(best.x), path.parent / "probe"
    folder.mkdir(exist_ok=True)

    def outputs(**moved):
        found = {name: np.array(each.values) for name, each in study.evaluate(point | moved, folder).items()}
        return found | ({"cost": np.array([np.sum((found["level"] - LEVELS) ** 2) / 2])} if study.data else {})

    rows = re.findall(r"(?m)^(\w+) +(\w+) +([+-]\S+) +(\S+) *(\w*)$", printed.partition("as it rises")[2])
    try:
        base = outputs()
        for output, variable, step, change, way in rows:
            moved = type(point[variable])(float(f"{point[variable] + float(step):.14g}"))
            own = outputs(**{variable: moved})[output] - base[output]
            own = own[0] if own.size == 1 else np.sqrt(np.mean(own**2))
            assert float(change) == own == 0 or 0.5 < float(change) / own < 2, (output, variable, own)
            assert way in ("", "turns", "rises" if own * float(step) > 0 else "falls")
            if way and both_ways:
                other = outputs(**{variable: point[variable] - float(step)})[output][0] - base[output][0]
                assert (way == "turns") == (own * other > 0), (output, variable)
    finally:
        study.program.stop()
    return {row[:2] for row in rows}


def prices(printed):
    return {name: float(price) for name, price in re.findall(r"(?m)^(\w+) .* yes +([-\d]\S*)$", printed)}


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_the_amplifier(tmp_path):
    path = shutil.copytree(ROOT / "examples" / "amplifier", tmp_path / "own") / "amplifier.toml"
    text = path.read_text().replace("workers = 4", "workers = 1")
    for maxfev in 15, 60:
        path.write_text(f"maxfev = {maxfev}\n{text}")
        assert "multiplier" not in bobyqa(path, "run")
        checked_effects(path, printed := bobyqa(path, "report"))
        assert " yes" not in printed
    path.write_text(text)
    bobyqa(path, "run")
    assert len(checked_effects(path, printed := bobyqa(path, "report"))) >= 10
    study, best = read_study(path), read_journal(path.with_suffix(".csv")).best.params
    low, high = (study.evaluate(best | {"bias": best["bias"] * k}, tmp_path) for k in (0.99, 1.01))
    study.program.stop()
    power, gain = (high[name].values[0] - low[name].values[0] for name in ("power", "gain"))
    assert prices(printed) == pytest.approx({"gain": power / gain}, rel=0.05)


@pytest.mark.parametrize(
    ("name", "digits", "least"),
    [("gearbox", 6, 8), ("vessel", 6, 4), ("cavity", 12, 4), ("decay", 6, 3), ("decay", 12, 3)],
)
def test_effects_of_unfinished_and_finished_runs(tmp_path, name, least, digits):
    for maxfev in 1, 14:
        bobyqa(path := set_up(tmp_path, name, f"maxfev = {maxfev}", digits), "run")
        found = checked_effects(path, printed := bobyqa(path, "report"))
        assert "has not finished" in printed
        assert " yes" not in printed
        assert maxfev > 1 or (not found and "not measured" in printed)
    bobyqa(set_up(tmp_path, name, "", digits), "run")
    assert len(checked_effects(path, printed := bobyqa(path, "report"))) >= least
    assert printed.startswith("Converged")


@pytest.mark.parametrize("seed", range(4))
def test_the_noise_of_a_program_is_not_given_as_an_effect(tmp_path, seed):
    for maxfev in 5, 300:
        (home := tmp_path / str(maxfev)).mkdir()
        path, program = set_up(home, "gearbox", f"maxfev = {maxfev}"), home / "model.awk"
        noise = "(1 + 0.05 * sqrt(-2 * log(1 - rand())) * cos(6.2832 * rand())) * "
        text = program.read_text().replace('=", ', f'=", {noise}')
        program.write_text(text.replace("BEGIN {", f"BEGIN {{ srand(run {seed});"))
        path.write_text(path.read_text().replace('"awk ', '"awk -v run={{evaluation}} '))
        bobyqa(path, "run")
        printed = bobyqa(path, "report")
        assert ("whether the program is random" in printed) == (maxfev == 5)
    set_up(home, "gearbox")
    checked_effects(path, printed)


def test_the_prices_of_a_limit_and_a_bound(tmp_path):
    def volume(area, h):
        return 1e9 * h * brentq(lambda r: 1e-6 * (2 * r * r + 2 * r * h * (1 + h / 10)) - area, 0, 9) ** 2

    def most(area):
        return -minimize_scalar(lambda h: -volume(area, h), bounds=(0.1, 9), method="bounded").fun

    bobyqa(path := set_up(tmp_path, "vessel"), "run")
    assert prices(bobyqa(path, "report")) == pytest.approx({"area": (most(6.1e-6) - most(5.9e-6)) / 2e-7}, rel=0.03)
    path.write_text(path.read_text().replace("upper = 1,", "upper = 8e-4,"))
    path.with_suffix(".csv").unlink()
    bobyqa(path, "run")
    area, height = volume(6.1e-6, 0.8) - volume(5.9e-6, 0.8), volume(6e-6, 0.81) - volume(6e-6, 0.79)
    assert prices(bobyqa(path, "report")) == pytest.approx({"area": area / 2e-7, "height": height / 2e-5}, rel=0.05)


def test_a_wrong_multiplier_in_the_journal_is_not_repeated(tmp_path):
    bobyqa(path := set_up(tmp_path, "vessel"), "run")
    right, journal = prices(bobyqa(path, "report")), path.with_suffix(".csv")
    journal.write_text(re.sub(r"multipliers=\S+", "multipliers=-3.0", journal.read_text()))
    assert prices(bobyqa(path, "report")) == right != {}


@pytest.mark.parametrize(
    ("old", "new"),
    [("upper = 6e-6", "upper = 5e-6"), ("upper = 6e-6", ""), ("1e4", "2e4"), ("volume = {}", "volume = {upper = 1e9}")],
)
def test_a_finished_run_stays_finished_after_an_edit(tmp_path, old, new):
    bobyqa(path := set_up(tmp_path, "vessel"), "run")
    path.write_text(path.read_text().replace(old, new))
    printed = bobyqa(path, "report")
    assert printed.startswith("The run finished, with the status 'converged'. study.toml has changed since.")
    assert " yes" not in printed


def binds(printed):
    return dict(re.findall(r"(?m)^(\w+) .* (yes|no|unclear)\b", printed.partition("binds")[2].partition("\n\n")[0]))


@pytest.mark.parametrize("stored", ["0.0/0.0/0.0", "0.0/31.0/0.0", "0.0/-7.0/9.0"])
def test_the_evaluations_decide_which_limits_bind(tmp_path, stored):
    bobyqa(path := set_up(tmp_path, "beam"), "run")
    journal = path.with_suffix(".csv")
    text, count = re.subn(r"multipliers=\S+", f"multipliers={stored}", journal.read_text())
    journal.write_text(text)
    mass = 2 / (0.1 * 2) ** 0.5  # the least is 2 / sqrt(sag * slender)
    printed = bobyqa(path, "report")
    assert count == 1
    assert prices(printed) == pytest.approx({"sag": -mass / 0.2, "slender": -mass / 4}, rel=0.02)
    summary = re.findall(r"(?m)^(sag|slender) .* (\S+)$", bobyqa(path, "run"))
    assert {name: float(price) for name, price in summary} == prices(printed)


@pytest.mark.parametrize("margin", [1e-4, 1e-1])
def test_a_slack_limit_does_not_bind_however_near_it_is(tmp_path, margin):
    path = set_up(tmp_path, "beam")
    program = tmp_path / "model.awk"
    program.write_text(program.read_text().replace("depth / width", 'depth / width; print "tall =", depth'))
    path.write_text(path.read_text() + f"\ntall = {{ upper = {20**0.25 * (1 + margin)} }}")
    bobyqa(path, "run")
    assert binds(printed := bobyqa(path, "report")) == {"sag": "yes", "slender": "yes", "tall": "no"}
    assert prices(printed) == pytest.approx({"sag": -(500**0.5), "slender": -(1.25**0.5)}, rel=0.02)


def test_a_run_with_only_slack_limits_says_so(tmp_path):
    path = set_up(tmp_path, "cavity")
    path.write_text(
        path.read_text().replace("phase = {}", "phase = { upper = 3 }").replace("lower = 2e-7", "fixed = true")
    )
    bobyqa(path, "run")
    assert binds(bobyqa(path, "report")) == {"phase": "no"}


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("upper = 6e-6", "upper = 5e-6", "It is the best of those that are feasible."),
        ("lower = 1e4", "lower = 2e4", "It is the best of those that are feasible."),
        ("upper = 6e-6", "upper = -1", "None is feasible, and its violation of 1 is the least."),
        ("start = 4e5, lower = 1e4", "start = 4e9, lower = 1e9", "None of the evaluations lies within"),
    ],
)
def test_the_report_judges_feasibility_by_the_edited_file(tmp_path, old, new, said):
    bobyqa(path := set_up(tmp_path, "vessel"), "run")
    path.write_text(path.read_text().replace(old, new))
    assert said in bobyqa(path, "report")


def test_a_direction_holds_on_both_sides_of_the_best_point(tmp_path):
    ways = []
    for maxfev in 8, 14, 30, 45, 3000:
        bobyqa(path := set_up(tmp_path, "cavity", f"maxfev = {maxfev}"), "run")
        checked_effects(path, printed := bobyqa(path, "report"), both_ways=True)
        ways += re.findall(r"(?m)\d +(rises|falls|turns)$", printed)
    assert {*ways} == {"rises", "falls", "turns"}


def test_a_run_that_reached_its_target_has_finished(tmp_path):
    bobyqa(path := set_up(tmp_path, "vessel", "ftarget = 1e9"), "run")
    assert bobyqa(path, "report").startswith("The objective reached ftarget.")


def test_numbered_names_are_the_files_own(tmp_path):
    path = set_up(tmp_path, "vessel")
    path.write_text(re.sub(r"(?<!-v )height", "x1", re.sub(r"(?<!-v )radius", "x0", path.read_text())))
    bobyqa(path, "run")
    assert ("area", "x0") in checked_effects(path, bobyqa(path, "report"))


def test_the_best_point_of_a_run_with_a_prior_is_its_answer(tmp_path):
    (tmp_path / "model.awk").write_text('BEGIN { OFMT = "%.15g"; print "f =", exp(x - 1) - x }')
    (path := tmp_path / "study.toml").write_text(
        'command = "awk -v x={{x}} -f model.awk"\nminimize = "f"\nerrordef = 0.5\n'
        "[variables]\nx = { start = 1, prior = [3, 1] }\n[outputs]\nf = {}"
    )
    bobyqa(path, "run")
    best = minimize_scalar(lambda x: np.exp(x - 1) - x + (x - 3) ** 2 / 2).x
    assert float(re.search(r"(?m)^x +(\S+)", bobyqa(path, "report"))[1]) == pytest.approx(best, abs=0.01)
