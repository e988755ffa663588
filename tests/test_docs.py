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
            {ord("`"): "", ord("'"): ""}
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
    assert [float(line.split()[1]) for line in resumed[5:8]] == pytest.approx([1e-5, 5, 12], rel=0.1)


def test_the_amplifier_is_the_one_in_the_manual():
    example = (ROOT / "examples" / "amplifier" / "amplifier.toml").read_text()
    assert example in blocks(ROOT / "docs" / "command.md", "toml")


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_the_amplifier_is_tuned(tmp_path):
    shutil.copytree(ROOT / "examples" / "amplifier", tmp_path, dirs_exist_ok=True)
    run("sh", "-ec", blocks(ROOT / "docs" / "command.md", "sh"), cwd=tmp_path)
    assert bobyqa.read_journal(tmp_path / "amplifier.csv").best.fun == pytest.approx(1.7876e-3, rel=3e-3)


def test_the_image_is_fitted(tmp_path):
    printed = run(sys.executable, ROOT / "examples" / "fit_image.py", cwd=tmp_path).stdout
    assert re.fullmatch(r"4096 of 4096 succeeded\..* for 9[2-6]% of them\.\n", printed)
    assert (tmp_path / "maps.png").exists()
