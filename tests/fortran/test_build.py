"""What ninja plans, and what the compiler puts on the stack."""

import json
import re
from functools import cache
from pathlib import Path

import pytest
from programs import ROOT, run

#: Lengths that grow only as the variables, the points of the set or the coordinates of compressed residuals do.
SHORT = r"(N|NP|M|MP|LD|LDZ|RANK)\([\w%]+\)|\w+%(np?|mp?|capacity|most)|"
SHORT += r"(table|fit)%rows|size\(x\)|n|used|lanes|GRAIN|"
SHORT += r"\w*(longest_panel|most_short_rows|most_short_cols|most_angles)|FIXED_\w+"


def fortran_commands(build):
    commands = json.loads((build / "compile_commands.json").read_text())
    return [each for each in commands if each["file"].lower().endswith(".f90")]


def test_no_file_can_be_compiled_before_a_module_that_it_uses(tmp_path):
    run("meson", "setup", tmp_path, ROOT, "-Dtests=true")
    scans = re.findall(r"(?m)^(\S+\.dd):", run("ninja", "-C", tmp_path, "-t", "targets", "all").stdout)
    run("ninja", "-C", tmp_path, *scans)
    graph = run("ninja", "-C", tmp_path, "-t", "graph", "all").stdout
    nodes = {label: node for node, label in re.findall(r'(?m)^"(\w+)" \[label="([^"]+)"\]', graph)}
    inputs = {}
    for before, after in re.findall(r'(?m)^"(\w+)" -> "(\w+)"', graph):
        inputs.setdefault(after, set()).add(before)

    @cache
    def earlier(node):
        return frozenset().union(*({each} | earlier(each) for each in inputs.get(node, ())))

    texts = {each["output"]: (tmp_path / each["file"]).read_text() for each in fortran_commands(tmp_path)}
    for output, text in texts.items():
        if "#define FIXED_N" in text:
            texts[output] = re.sub(r"(?s)#ifndef FIXED_N.*?#endif", "", text)
    makers = {}
    for output, text in texts.items():
        for module in re.findall(r"(?m)^module (\w+)", text):
            makers.setdefault(module, set()).update(inputs[nodes[output]])  # the step, whose outputs include the .mod
    uses = [(output, used) for output, text in texts.items() for used in re.findall(r"(?m)^ +use (bobyqa\w*)", text)]
    assert len(uses) > 1000
    assert [(output, used) for output, used in uses if not makers[used] & earlier(nodes[output])] == []


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    """For each source: whether its work arrays go on the stack, its text, and the compiler's warnings."""
    build = tmp_path_factory.mktemp("stack")
    flags = "-Dfortran_args=-Warray-temporaries -Wstack-usage=40000 -fdiagnostics-plain-output"
    run("meson", "setup", build, ROOT, "-Doptimization=0", "-Dsized_copies=false", flags)
    printed = run("ninja", "-C", build, "fortran/api/libabi.a", "fortran/dispatch/libdispatch.a").stdout
    sources = {each["file"]: "-fstack-arrays" in each["command"] for each in fortran_commands(build)}
    return [
        (on_stack, Path(build, name).read_text(), re.findall(rf"(?m)^{re.escape(name)}:.*arning: (.*)", printed))
        for name, on_stack in sources.items()
    ]


def test_most_frames_are_small_and_fixed(compiled):
    assert any("unbounded" in warning for on_stack, _, warnings in compiled if on_stack for warning in warnings)
    assert [each for on_stack, _, warnings in compiled if not on_stack for each in warnings if "stack" in each] == []


def test_the_others_hold_only_short_vectors(compiled):
    assert any("temporary" in warning for on_stack, _, warnings in compiled if not on_stack for warning in warnings)
    for _, text, warnings in (each for each in compiled if each[0]):
        assert [warning for warning in warnings if "temporary" in warning] == []
        for line in re.findall(r"(?m)^ {8,}(?:real|integer|logical|type)\b.*::.*", text.partition("\ncontains\n")[2]):
            if not re.search("intent|allocatable|parameter|pointer", line):
                shapes = re.sub(SHORT, "#", re.sub(r"^ *\w+(\(\w+\))?|padded", "", line))
                shapes = re.sub(r"\(#\)(?=\))", "#", shapes)
                extents = re.findall(r"\(([^()]*)\)", shapes)
                assert not any(re.search("[a-z]", extent) for extent in extents), line
                assert "lanes" in line or "FIXED" in line or all(extent.count("#") < 2 for extent in extents), line
