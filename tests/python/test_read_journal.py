"""Files as people and spreadsheets save them."""

import numpy as np
import pytest

from bobyqa import InputError, minimize, read_journal

PLAIN = "x1,x2,f\n1.5,-0.25,1200.5\n2,3e-05,nan\n"


def read(tmp_path, data):
    (tmp_path / "table.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return read_journal(tmp_path / "table.csv")


@pytest.mark.parametrize(
    "data",
    [
        PLAIN,
        PLAIN.rstrip(),
        PLAIN.upper(),
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", "\n\n,,\n"),
        PLAIN.replace(",", ", "),
        PLAIN.replace(",", " "),
        PLAIN.replace(",", ";"),
        PLAIN.replace(",", ";").replace(".", ","),
        "sep=;\n" + PLAIN.replace(",", ";"),
        ("Größe,,\nRun 3, best value\n\n" + PLAIN).encode("latin-1"),
        'x1,x2,f\n"1,5","-0,25","1.200,5"\n2,"3E-05",#N/A\n',
        'x1,x2,f\n1.5,\u22120.25,"1,200.5"\n2,3d-5,\n',
        "f,x2,note,x1\n1200.5,-0.25,=1+1,1.5\nfailed,3e-05,crashed,2\n",
        ",rate,volume,loss\n0,1.5,-0.25,1200.5\n1,2,3e-05,\n",
    ],
)
def test_same_table(tmp_path, data):
    table = read(tmp_path, data)
    assert table.x.tolist() == [[1.5, -0.25], [2, 3e-5]]
    assert np.array_equal(table.fun, [1200.5, np.nan], equal_nan=True)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("1,2,3\n", "line 1: no header"),
        ("x1,x2,f\n1,2,3\n1,5,2,5,3\n", "line 3: there are 5 cells.*decimal commas"),
        ("x1,x2,f\n1,2\n", "line 2: there are 2 cells"),
        ("x1,x2,f\n\n1,two,3\n", "line 3: column 2 is 'two', which is not a number"),
        ("x1,x2,f\n1,,3\n", "line 2: a variable is ''"),
        ("x1;x2;f\n1.234;2;3\n", "line 2: .* decimals or thousands"),
        ("x1,x3,f\n1,2,3\n", "line 1: the header lacks a variable"),
        ("x1,f,F\n1,2,3\n", "two columns are called 'f'"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_is_unclear_gets_its_line_and_cause(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, data)


def test_a_last_letter_of_windows_1252_is_no_cut_character(tmp_path):
    assert read(tmp_path, "f,Maß".encode("cp1252")).names == ("Maß",)


@pytest.mark.parametrize("is_first", [False, True])
@pytest.mark.parametrize(
    "labels",
    [
        [2, 0, "x"],
        ["failed", "ok"],
        ["1", "2.5", "1e3"],
        [None, True, False],
        ["nan", "inf", "-", "N/A"],
        ["loss", "cost", "f", "value"],
        ["a;cost", "b,loss", 'c"d', "'e", " f ", "#g", "=h"],
        [(1, 2), (3, 4)],
    ],
    ids=str,
)
def test_a_journals_own_labels(tmp_path, labels, is_first):
    def run(**settings):
        start = {"kind": labels[0], "x": 2} if is_first else {"x": 2, "kind": labels[0]}
        return minimize(
            lambda p: np.cosh(p["x"]) - labels.index(p["kind"]), start, choices={"kind": labels}, **settings
        )

    result = run(journal=(path := tmp_path / "run.csv"), history=True)
    stored = read_journal(path)
    assert stored.to_frame().kind.tolist() == result.history.to_frame().kind.tolist()
    assert stored.best.params["kind"] == str(labels[-1])
    assert run(journal=path).nfev == result.nfev
    assert run(known=stored).params["kind"] == run(known=path).params["kind"] == labels[-1]
