"""What programs print gives the right number, or a failure that names the cause."""

import io

import numpy as np
import pandas as pd
import pytest

from bobyqa._command.outputs import EvaluationError, Output, differ_by_prefix

FRAME = pd.DataFrame({"time (s)": [0.5, 1.5], "f": [30.25, 27.5], "top speed": [-3.0, 4.0]})
ROWS = "1 30.25 -3.0\n2 27.5 4.0\n"


def saved(**options):
    np.savetxt(file := io.StringIO(), FRAME.to_numpy(), **options)
    return file.getvalue()


TABLES = [
    *(FRAME.to_csv(sep=sep, index=index) for sep in ",;\t|" for index in (True, False)),
    FRAME.to_csv(sep=" ", index=False),
    FRAME.to_csv(quoting=1), FRAME.to_csv(sep=";", decimal=","), FRAME.to_csv(sep="\t", decimal=","),
    FRAME.to_string(), FRAME.to_string(index=False), FRAME.assign(**{"time (s)": [1, np.nan]}).to_csv(),
    FRAME.assign(note=["first try", "done, at last"]).to_csv(index=False),
    saved(header="t f v"), saved(header="t,f,v", delimiter=","), saved(header="t f v", delimiter=","),
    saved(header="Run 7 of f\nt [s] f [N] v [m/s]", comments="% "),
    "| t | f | v |\n|--:|--:|--:|\n| 1 | 30.25 | -3 |\n| 2 | 27.5 | 4 |\n",
    "t,f,v\n1,30.25,-3\n,,\n2,27.5,4\n,,\n",
    "t,f,v,\n1,30.25,-3,\n2,27.5,4,\n",
    "Solver 2.1\nreading f from disk\n\nt f v\n[s] [N] [m]\n-----\n" + ROWS + "Done in 3.2 s\nElapsed time 3.2\n",
    "t f v\n1 30.25 -3.0\nWarning: step cut\n2 27.5 4.0\n",
    "t f v\n1 30.25 -3.0\n\fIndex run\nt f v\n2\t27.5\t4.0\t\n",
    "t f v\n" + ROWS + "\nroutine calls seconds\n1 99 0.5\n",
    "t f v\n" + ROWS + "\nTimings:\n0.3 99\n",
    "t F v\n1 3.025D+01 -3.0\n2 0.275D+02 4.0\n",
    "case f v\nfirst 30.25 -3\nsecond 27.5 4\n",
    "   t       f       v\n   1   30.25    -3.0\n       27.50     4.0\n",
    "\x1b[1mt f v\x1b[0m\n" + ROWS,
]  # fmt: skip


@pytest.mark.parametrize("text", TABLES)
def test_a_column_by_its_heading(text):
    assert Output("f", column="f").read(text).values == [27.5]
    assert Output("f", column="f").read(text, 2).values == [30.25, 27.5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t,f,v\n1,30,2\n2,,4\n", "no finite number"),
        ("t f v\n1 30 2\n2 4\n", "do not fit"),
        ("t v f w\n1 2.0 30.0 1.0\n2 56.8-1002.0 4.0\n", "do not fit"),
        ("t f v\n1 30 2\n2 ****** 4\n", "no finite number"),
        ("t f v\n1 30 2\n***********\n", "do not fit"),
        ("t f v\n1 30 2\n2 NaN NaN\n", "no finite number"),
        ("t f v\n1 30 2\n2 diverged 4\n", "not a number"),
        ("t,f,v\n1,30,5,2\n", "do not fit"),
        ("t f f\n1 30 2\n", "two columns"),
        ("t f v\n1 30 2\nx y z\n1 2 3\n", "another table"),
        ("t f v\n1 1,234 2\n", "decimals or thousands"),
        ("time step f v\n0.5 30 2\n", "do not fit"),
        ("results for f\n\na b c\n1 2 3\n", "not found"),
    ],
)
def test_a_row_that_does_not_fit(text, cause):
    with pytest.raises(EvaluationError, match=cause):
        Output("f", column="f").read(text)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (ROWS, 27.5), ("2\n" + ROWS, 27.5), ("Run of 3 May\n# t f v\n" + ROWS + "all done\n", 27.5),
        (FRAME.to_csv(index=False), 27.5), ("1,30\n2,27\n", 27), ("1;30,5\n2;27,5\n", 27.5), (saved(), 27.5),
        ("1\t30\t2\n2\t\t4\n", None), ("1,30,2\n2,,4\n", None), ("1 30 2\n2 4\n", None), ("56.8-1002.0 4.0\n", None),
        ("1 30 2\n* 27 2\n", None), (ROWS + "\n0.3 99\n", None),
    ],
)  # fmt: skip
def test_a_column_by_its_number(text, value):
    if value is None:
        with pytest.raises(EvaluationError, match="the output f"):
            Output("f", column=2).read(text)
    else:
        assert Output("f", column=2).read(text).values == [value]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("g = 1.5D+02", 150), ("g=0.25-100", 0.25e-100), ("  G =  -.5E1 dB", -5), ("g = 0x1.8p+1", 3),
        ("g = 1\ng = 2\nmax g = 3\ngg = 4", 2), ("a = 1, g = 2.5, b = 3", 2.5), ("a= 1.0 g= 7 at= 3", 7),
        ("g = 1,234.5", 1234.5), ("g = 1\nstep 9, g = 27.5", 27.5), ("g = 1\n[info] g = 2 m", 2), ("g = 2 k = 3", 2),
        ("g = 1\na = 3 m/s g = 2", 2), ("g = 1.5 +/- 0.1", 1.5), ("g = [2.5]", 2.5), ("g = \u22122.5", -2.5),
        ("g = 1.234", 1.234), ("g = 2.5 - converged", 2.5),
        ("g = ******", None), ("g = NaN", None), ("g = 1.5k", None), ("g = 1,5", None), ("g =", None),
        ("max g = 3", None), ("g = 1.5 k", None), ("g = 1 234.5", None), ("g = 1.5 E-03", None), ("g = 3 / 4", None),
        ("g = 1.5 x 10^3", None), ("g = 1\nfinal g = 2", None), ("g = 1.234,5", None), ("g = 1.5E 03", None),
        ("g = 1.5 + 2j", None), ("g = 12:30", None),
    ],
)  # fmt: skip
def test_a_name_and_a_value(text, value):
    if value is None:
        with pytest.raises(EvaluationError, match="the output g"):
            Output("g").read(text)
    else:
        assert Output("g").read(text).values == [value]


@pytest.mark.parametrize("pattern", [r"mass: ([\d.]+)", r"mass.*(\d\S*)", r"mass: (\d+)", r"(\d\S+) kg"])
def test_a_pattern_may_not_cut_a_number(pattern):
    assert Output("m", pattern=r"mass: (\S+)").read("mass: -1.5e-03 kg").values == [-1.5e-3]
    with pytest.raises(EvaluationError, match="a part of a number"):
        Output("m", pattern=pattern).read("mass: 1.5e-03 kg" if pattern[0] == "m" else "mass: -1.5 kg")


def test_units():
    assert all(differ_by_prefix(*pair) for pair in [("Hz", "kHz"), ("mV", "kV"), ("", "m"), ("mm", "m")])
    assert not any(differ_by_prefix(*pair) for pair in [("kg", "kg"), ("converged", "failed"), ("", "dB")])
