"""The time that the command takes to read one column of a long table, over that of numpy.loadtxt.

Both start from the same file. loadtxt is told the layout: the lines to skip, the delimiter, and how to convert what
it cannot read itself. The command finds all that."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from report import print_table
from timing import race

from bobyqa._command.outputs import Output
from bobyqa._command.study import read_output_file

ROWS = 100_000
RULE = "-" * 60 + "\n"


def layouts() -> Iterator[tuple[str, str, str, dict[str, Any]]]:
    """A name, the text, the heading of the second column, and the arguments for loadtxt."""
    values = np.c_[np.arange(ROWS) / 100, np.random.default_rng(0).normal(0, 30, (ROWS, 11))].tolist()

    def rows(form: str, every: int = ROWS, between: str = "") -> str:
        return "".join(between * (k > 0 and k % every == 0) + form.format(*row) + "\n" for k, row in enumerate(values))

    spaced, fixed, one = " {:.8e} {:.8e} {:.8e}", "{:10.3f}{:12.4f}{:12.4f}", {"skiprows": 1}
    listed = {"skiprows": 1, "delimiter": ","}
    yield "spaces", "t f g\n" + rows(spaced), "f", one
    yield "two short columns", "t f\n" + rows("{:g} {:.0f}"), "f", one
    yield "twelve columns", "t f" + " g" * 10 + "\n" + rows("{:14.6e}" * 12), "f", one
    yield (
        "fixed columns under a rule",
        f"{'t':>10}{'f':>12}{'top speed':>12}\n{RULE}{rows(fixed)}",
        "f",
        {"skiprows": 2},
    )
    yield "CSV", "t,f,g\n" + rows("{!r},{!r},{!r}"), "f", listed
    yield "CSV from Windows", ("t, f, g\n" + rows("{:.3f}, {:.3f}, {:.3f}")).replace("\n", "\r\n"), "f", listed
    yield "CSV in quotes", '"t","f","g"\n' + rows('"{:g}","{:g}","{:g}"'), "f", listed | {"quotechar": '"'}
    yield "semicolons", "t;f;g\n" + rows("{:g};{:.3f};{:g}"), "f", {"skiprows": 1, "delimiter": ";"}
    commas = {"skiprows": 1, "delimiter": ";", "converters": lambda cell: float(cell.replace(",", "."))}
    yield "decimal commas", "t;f;g\n" + rows("{:g};{:g};{:g}").replace(".", ","), "f", commas
    doubles = {"skiprows": 1, "converters": lambda cell: float(cell.replace("D", "e"))}
    yield "Fortran's D exponents", "t f g\n" + rows(spaced).replace("e", "D"), "f", doubles
    yield "tabs, as from OpenFOAM", "# Forces\n#\n# Time  \tCd  \tCl\n" + rows("{:<12g}\t{:.6e}\t{:.6e}"), "Cd", {}
    yield "GROMACS", '# Made by gmx\n#\n@ s0 legend "Potential"\n' + rows(fixed), "Potential", {"comments": ["#", "@"]}
    yield "blocks between blank lines", "# t f g\n" + rows(spaced, 100, "\n# next scan of the mesh\n"), "f", {}
    yield "double spacing", "t f g\n" + rows(spaced + "\n"), "f", one
    page = f"Index   f       g\n{RULE}"
    pages = page + rows("{:.0f}\t{:.6e}\t{:.6e}\t", 55, "\f\n" + page)
    yield "pages, as from ngspice", pages, "f", {"comments": ["Index", "--"]}
    log = f"LAMMPS\nStep Temp Press\n{rows(fixed)}Loop time of 3.2 on 1 procs\n\nHistogram: 1 0 0 0\n"
    yield "a log, as from LAMMPS", log, "Temp", {"skiprows": 2, "max_rows": ROWS}


def main() -> None:
    table = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.txt"

        def reader(column: int | str) -> Callable[[], Any]:
            return lambda: Output("f", column=column).read(read_output_file(path)[0], is_series=True).values

        for name, text, heading, arguments in layouts():
            path.write_bytes(text.encode())
            readers = [
                reader(heading),
                reader(2),
                lambda arguments=arguments: np.loadtxt(path, **arguments, usecols=1),
            ]
            assert all(np.array_equal(each(), readers[2]()) for each in readers[:2]), name
            times = race(*(lambda each=each: len(each()) for each in readers), seconds=3)
            headed, numbered, peer = (time for time, _ in times)
            table.append([name, 1e3 * peer, headed / peer, numbered / peer])
    heads = ["table", "loadtxt with usecols, ms", "by heading, over that", "by number, over that"]
    print_table(f"One column of {ROWS:,} rows", heads, table)


if __name__ == "__main__":
    main()
