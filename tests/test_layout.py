"""The rules of docs/architecture.md that no compiler checks."""

import re
from graphlib import TopologicalSorter

from programs import ROOT

FORTRAN = ROOT / "fortran"


def code(*directories):
    """Each source's text, without comments."""
    paths = (path for directory in directories for path in (FORTRAN / directory).rglob("*.[fF]90"))
    texts = {str(path): re.sub(r"&\s*\n", "", re.sub(r"!.*", "", path.read_text("utf-8"))) for path in paths}
    assert texts
    return texts


def test_only_the_surrogate_writes_models():
    writers = re.findall(
        r"subroutine (\w+)\(.*\n(?:.*::.*\n)*? +type\(quadratic\), intent\(inout\)",
        "".join(code("core/model").values()),
    )
    assert {"clear_model", "replace_point"} <= {*writers}
    for name, text in code("core/adaptive", "core/merit", "core/constraints").items():
        assert not re.findall(r"(?m)^ *(?:if \(.*\) )?(?:\w+%)*(?:model|rows|fit)%[\w%]+(?:\(.*\))? = ", text), name
        assert not {*writers} & {*re.findall(r"call (\w+)\(", text)}, name


def test_a_kind_of_problem_is_chosen_in_one_place():
    assert [name for name, text in code("core").items() if re.search(r"%(least_squares|constrained)\b", text)] == [
        str(FORTRAN / "core" / "adaptive" / "choice.F90")
    ]


def test_no_c_files_call_each_other_in_a_circle():
    texts = {path.name: re.sub(r'".*"', "", path.read_text("utf-8")) for path in (FORTRAN / "api").glob("*.c")}
    homes = {f: name for name, text in texts.items() for f in re.findall(r"(?m)^\w.*?\b(bobyqa_\w+)\(", text)}
    calls = {
        name: {homes.get(f, name) for f in re.findall(r"bobyqa_\w+", text)} - {name} for name, text in texts.items()
    }
    assert calls["record.c"] >= {"solver.c", "task.c"}
    TopologicalSorter(calls).prepare()  # which raises if there is one
