"""The manual's examples run, and print what their comments say."""

import doctest
import re
import shutil
import subprocess
import sys
import time

import pytest
from programs import ROOT, python, run

import bobyqa

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S))


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples(page, tmp_path):
    program = blocks(page, "python")
    expected = re.findall(r"^ *print\(.*\)  # (.*)$", program, re.M)
    printed = python(program, cwd=tmp_path).splitlines()
    assert expected
    assert [line for line in printed if line in expected] == expected


@pytest.mark.parametrize("name", ["compiled.md", "e04jcf.md"])
def test_compiler_commands(name, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    commands = blocks(ROOT / "docs" / name, "sh")
    run("sh", "-ec", commands.replace("$(python ", f"$('{sys.executable}' "), cwd=tmp_path)
    assert all(run(tmp_path / program).stdout for program in re.findall(r"-o (\S+)", commands))


@pytest.mark.parametrize("documented", [bobyqa.minimize, bobyqa.least_squares, bobyqa.minimize_many, bobyqa.Solver])
def test_docstrings(documented):
    outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(documented.__doc__, {}, "", None, 0))
    assert outcome.attempted > outcome.failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / path).exists()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in (page.parent / path).read_text().lower().translate(
            dict.fromkeys(map(ord, "`',"))
        )


def test_the_calibration_is_killed_and_resumed(tmp_path):
    command, journal = [sys.executable, ROOT / "examples" / "calibrate.py"], tmp_path / "calibration.csv"
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (journal.exists() and journal.read_text().count("\n") > 20):
            time.sleep(0.01)
        process.kill()
    paid = len(bobyqa.read_journal(journal).fun)
    *resumed, made = run(*command, cwd=tmp_path).stdout.splitlines()
    *unbroken, needed = run(*command, "other.csv", cwd=tmp_path).stdout.splitlines()
    assert resumed == unbroken
    assert int(made.split()[0]) == int(needed.split()[0]) - paid + 2 > 2  # two rows are checked
    assert [float(line.split()[1]) for line in resumed[7:10]] == pytest.approx([1e-5, 5, 12], rel=0.1)


def study_in_the_manual(name, folder):
    """The best row, after the manual's commands for that example."""
    page = ROOT / "docs" / "command.md"
    shutil.copytree(ROOT / "examples" / name, folder, dirs_exist_ok=True)
    assert (folder / f"{name}.toml").read_text() in blocks(page, "toml")
    run("sh", "-ec", "\n".join(line for line in blocks(page, "sh").splitlines() if name in line), cwd=folder)
    assert (folder / f"{name}.png").exists()
    return bobyqa.read_journal(folder / f"{name}.csv").best


def test_the_amplifier_is_tuned(tmp_path):
    best = study_in_the_manual("amplifier", tmp_path)
    assert (best.params["load"], best.params["feedback"]) == (6800, 10)
    assert best.fun == pytest.approx(1.994e-3, rel=3e-3)


def test_the_pendulum_is_calibrated(tmp_path):
    assert study_in_the_manual("pendulum", tmp_path).x == pytest.approx([1.08, 0.35, 1.2], abs=0.02)


def test_the_global_fit(tmp_path):
    printed = run(sys.executable, ROOT / "examples" / "fit_global.py", cwd=tmp_path).stdout
    count, evaluations, slow, slow_error, fast, fast_error = map(float, re.findall(r"\d[\d.]*\d", printed))
    assert evaluations < count
    assert abs(slow - 0.5) < 3 * slow_error < 0.05
    assert abs(fast - 3) < 3 * fast_error < 0.3


def test_the_image_is_fitted(tmp_path):
    printed = run(sys.executable, ROOT / "examples" / "fit_image.py", cwd=tmp_path).stdout
    assert re.fullmatch(r"4096 of 4096 succeeded\..* for 9[2-6]% of them\.\n", printed)
    assert (tmp_path / "maps.png").exists()
