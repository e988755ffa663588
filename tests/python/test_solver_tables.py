"""Tables in the layouts of well-known solvers, and generated ones, give the numbers that were printed."""

import random
import shutil
import subprocess

import numpy as np
import pytest

from bobyqa._command.outputs import EvaluationError, Output

XFOIL = """
       XFOIL         Version 6.99

 Calculated polar for: NACA 2412

 1 1 Reynolds number fixed          Mach number fixed

 xtrf =   1.000 (top)        1.000 (bottom)
 Mach =   0.000     Re =     2.500 e 6     Ncrit =   9.000  9.000

   alpha    CL        CD       CDp       CM     Top_Xtr  Bot_Xtr
  ------ -------- --------- --------- -------- -------- --------
  -1.000   0.1282   0.00561   0.00051  -0.0527   0.6012   0.2710
   0.000   0.2411   0.00548   0.00049  -0.0520   0.5516   0.4796
   1.000   0.3530   0.00517   0.00062  -0.0531   0.4931   0.6602
"""
GRACE = """# This file was created by gmx energy
#
# Command line:
#   gmx energy -f run.edr -b 0 -e 2
#
@    title "Energies"
@    xaxis  label "Time (ps)"
@TYPE xy
@ view 0.15, 0.15, 0.75, 0.85
@ legend 0.78, 0.8
@ s0 legend "Potential"
@ s1 legend "Kinetic En."
    0.000000  -4312.500000  801.250000
    1.000000  -4320.250000  799.500000
&
"""
ENERGIES = """           Step           Time
{:>15}{:>15}

   Energies (kJ/mol)
        LJ (SR)   Coulomb (SR)      Potential    Kinetic En.
    9.74139e+03   -4.34956e+04{:15.5e}    5.10000e+03
   Total Energy  Conserved En.    Temperature Pressure (bar)
   -2.86000e+04   -2.85000e+04{:15.5e}   -1.20000e+01

"""
GROMACS = ENERGIES.format(0, "0.00000", -33700, 299.5) + ENERGIES.format(500, "1.00000", -33650, 301.25)
DISPLACEMENTS = """
 displacements (vx,vy,vz) for set TIP and time  0.{}000000E+00

        17  1.000000E-05 {:.6E}  0.000000E+00
        18  2.000000E-05 {:.6E}  0.000000E+00
"""
CALCULIX = (
    "\n                        S T E P       1\n\n\n                                INCREMENT     1\n\n"
    + DISPLACEMENTS.format(5, -0.25, -0.5)
    + "\n total internal energy for set EALL and time  0.5000000E+00\n\n        3.250000E+00\n"
    + DISPLACEMENTS.format(9, -0.75, -1)
    + "\n total internal energy for set EALL and time  0.9000000E+00\n\n        6.500000E+00\n"
)
STRESSES = "\n stresses (elem, integ.pnt.,sxx,syy,szz) for set EALL and time  0.9E+00\n\n   1   1  3.0E+02  1.0  2.0\n"
LAMMPS_RUN = """thermo_style custom step temp pe etotal press vol
fix 1 all nvt temp 3.0 3.0 0.1
run 100
Neighbor list info ...
  binsize = 1.4, bins = 12 12 12
Per MPI rank memory allocation (min/avg/max) = 3.2 | 3.2 | 3.2 Mbytes
   Step          Temp          PotEng         TotEng         Press          Volume
         0   {}           -6.7733681     -2.2744931     -3.7033504      4738.2137
WARNING: Temp is changing quickly (src/fix_nh.cpp:123)
       100   {}           -4.7774327     -2.2812174      5.7526089      4738.2137
Loop time of 0.51 on 1 procs for 100 steps with 4000 atoms

Performance: 190000.1 tau/day, 440.2 timesteps/s
99.9% CPU use with 1 MPI tasks x 1 OpenMP threads

MPI task timing breakdown:
Section |  min time  |  avg time  |  max time  |%varavg| %total
---------------------------------------------------------------
Pair    | 0.47       | 0.47       | 0.47       |   0.0 | 84.00
Neigh   | 0.05       | 0.05       | 0.05       |   0.0 | 10.00
Other   |            | 0.002      |            |       |  0.40

Nlocal:           4000 ave        4000 max        4000 min
Histogram: 1 0 0 0 0 0 0 0 0 0

Total # of neighbors = 151788
"""
LAMMPS = (
    "LAMMPS (2 Aug 2023)\nregion box block 0 10 0 10 0 10\n  1 by 1 by 1 MPI processor grid\nmass 1 1.0\n"
    + "pair_coeff 1 1 1.0 1.0 2.5\npair_coeff 1 2 1.0 1.0 2.5\n"
    + LAMMPS_RUN.format("3.00", "1.65")
    + LAMMPS_RUN.format("1.65", "1.50")
    + "Total wall time: 0:00:01\n"
)
MINIMISED = """Step Temp E_pair
       0            0   -6.1
      12            0   -6.9
Loop time of 0.01 on 1 procs for 12 steps with 32 atoms

Minimization stats:
  Stopping criterion = energy tolerance
  Energy initial, next-to-last, final =
        -6.1     -6.8999     -6.95
"""
COEFFICIENTS = """# Force coefficients
# dragDir     : (1 0 0)
# magUInf     : 20
#
# Time        \tCd            \tCl
1             \t4.1e-01\t7.5e-02
2             \t3.9e-01\t7.0e-02
"""
FORCES = """# Force
# CofR        : (0 0 0)
#
# Time        \t(total_x total_y total_z)\t(viscous_x viscous_y viscous_z)
0.5           \t(1.5e+00 -2.5e+00 0)\t(0.1 0.2 0)
1             \t(1.25e+00 -2.75e+00 0)\t(0.1 0.2 0)
"""
SU2 = """+--------------------------------------+
|  Inner_Iter|    rms[Rho]|          CD|
+--------------------------------------+
|           0|   -1.250000|    0.031000|
|           1|   -1.500000|    0.029000|
+--------------------------------------+
"""
SHAKE = "Step Temp Press\n0 3.0 1.5\nBond stats on step 10\n  1 0.97\n  2 104.5\n10 2.5 1.25\n"


@pytest.mark.parametrize(
    ("text", "columns", "values"),
    [
        (XFOIL, ["CD", 3], [0.00561, 0.00548, 0.00517]),
        (XFOIL, ["alpha", 1], [-1, 0, 1]),
        (GRACE, ["Potential", 2], [-4312.5, -4320.25]),
        (GRACE, ["Kinetic En.", 3], [801.25, 799.5]),
        (GROMACS, ["Potential"], [-33700, -33650]),
        (GROMACS, ["Temperature"], [299.5, 301.25]),
        (GROMACS, ["Time"], [0, 1]),
        (CALCULIX, [3], [-0.25, -0.5, -0.75, -1]),
        (LAMMPS, ["Temp", 2], [3, 1.65, 1.65, 1.5]),
        (LAMMPS, ["volume", 6], [4738.2137] * 4),
        (MINIMISED, ["E_pair"], [-6.1, -6.9]),
        (COEFFICIENTS, ["Cd", 2], [0.41, 0.39]),
        (FORCES, ["total_y", 3], [-2.5, -2.75]),
        (FORCES, ["total_x", 2], [1.5, 1.25]),
        (SU2, ["CD", 3], [0.031, 0.029]),
        (SHAKE, ["Press", 3], [1.5, 1.25]),
        ("   t      f\n   s      N\n 1.0   30.5\n 2.0   27.5\n", ["f", 2], [30.5, 27.5]),
        ("t f\n1 30.5  # start\n2 27.5  # converged in 3 steps\n", ["f", 2], [30.5, 27.5]),
        ("t f v\n1 30.5 2\nWarning: large f\n2 27.5 4\nTime: 3.2 4.5\n", ["f", 2], [30.5, 27.5]),
        ("t f v\n1 30.5 2\n2 27.5 4\nFinal energies follow\n -6.1 -2.9\n", ["v", 3], [2, 4]),
        ("# t f\n1 30.5\n\n\n# Block 2\n2 27.5\n\n# Next block:\n3 26\n", ["f", 2], [30.5, 27.5, 26]),
        ("t,f,v\n,30.5,1\n#DIV/0!,27.5,2\n", ["f", 2], [30.5, 27.5]),
        (",0,1\n0,30.5,1\n1,27.5,2\n", [2], [30.5, 27.5]),
        ("t f v\n\niter 3 done\nStarting\n1 30.5 2\n2 27.5 4\n", ["f", 2], [30.5, 27.5]),
        ("t f v\nResults:\n1 30.5 2\n2 27.5 4\n", ["f", 2], [30.5, 27.5]),
        ("t;f\n0.25;1.234\n0.75;2.345\n", ["f", 2], [1.234, 2.345]),
    ],
    ids=lambda value: str(value).strip()[:12],
)
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_solvers_table(text, columns, values, newline):
    for column in columns:
        output = Output("f", column=column)
        assert output.read(text.replace("\n", newline), is_series=True).values == values
        assert output.read(text.replace("\n", newline)).values == values[-1:]


@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        (CALCULIX + STRESSES, 3, "5 fields, but the table that begins on line 10 has 4"),
        ("t f v\n1 30 2\nWarning: diverged\n2 4\n", "v", "do not fit"),
        ("t f v\n1 30 2\nWarning: diverged\n2 4\n", 3, "2 fields"),
        ("t f v\n\n1 30 2\n\n2 29 3\n\n3 4\n", "v", "do not fit"),
        ("1 30 2\n\n2 29 3\n\n3 4\n", 3, "2 fields"),
        ("t f v\n1 30 2\n2 warnings issued\n2 NaN NaN\n", "f", "line 4"),
        ("t f v\n1 30 2\nnow fixing f\n2 27 4\n", "f", "another table"),
        ("t f\n1 30.5\n\nSweep 2:\n2 27.5\n", "f", "another table"),
        ("1 2.500 e 6 3\n2 2.750 e 6 4\n", 2, "may be one number"),
        ("  t       f\n  1   2.500 e 6\n", "f", "do not fit|may be one number"),
    ],
)
def test_an_unclear_table_is_refused(text, column, cause):
    with pytest.raises(EvaluationError, match=cause):
        Output("f", column=column).read(text)


ITERATIONS = "iter resid Temp\n1 0.5 300.5\n2 0.1 310.5\n3 0.01 312.25\n"
CASES = "case resid Temp\nlow 0.5 300.5\nmid 0.1 310.5\nhigh 0.01 312.25\n"
TEMPERATURES = [300.5, 310.5, 312.25]


@pytest.mark.parametrize("delimiter", [" ", "   ", "\t", ",", ";", " | "])
@pytest.mark.parametrize("gap", ["\n", "------\n", "\n======\n\n", "#\n"])
@pytest.mark.parametrize("footer", ["CPU 0.02 0.03\n", "Mean 0.2 307.75\n------\n", "CPU12s 1 2"])
def test_a_footer_is_no_row(delimiter, gap, footer):
    text = (ITERATIONS + gap + footer).replace(" ", delimiter)
    for column in "Temp", 3:
        assert Output("f", column=column).read(text).values == [312.25]
        assert Output("f", column=column).read(text, is_series=True).values == TEMPERATURES
    reading = Output("f", column="Temp").read(text + "\n" + text, is_series=True, others=["iter"], needs_others=True)
    assert (reading.values, reading.beside) == (TEMPERATURES * 2, {"iter": [1, 2, 3] * 2})


@pytest.mark.parametrize(
    "text",
    [
        ITERATIONS + "Total 0.61 923.25\n",
        ITERATIONS + "\nL2 0.02 0.03\n",
        ITERATIONS + "\n3 steps 0.03\n",
        ITERATIONS.replace("\n", "\n\n") + "Mean 0.2 307.75\n",
        (ITERATIONS + "-----\n 0.61 923.25\n").replace(" ", ","),
        ITERATIONS + "-----\n6 0.61 923.25\n",
        ITERATIONS + "=====\n2 0.2 307.75\n",
        ITERATIONS + "\n95% 0.4 312\n",
        ITERATIONS + "\n2 0.2 307.75\n",
        ITERATIONS + "\n2027-01-02 17 4\n",
        CASES + "Total 0.61 923.25\n",
        CASES + "-----\nMean 0.2 307.75\n",
        CASES + "\nMean 0.2 307.75\n-----\nMax 0.5 312.25\n",
    ],
)
@pytest.mark.parametrize("column", ["Temp", 3])
def test_what_may_be_a_row_or_a_footer_is_refused(text, column):
    with pytest.raises(EvaluationError, match="or its footer"):
        Output("f", column=column).read(text)


@pytest.mark.parametrize(
    "text",
    [
        ITERATIONS.replace("\n3", "\n3r"),
        ITERATIONS.replace("\n3", "\nH3"),
        ITERATIONS.replace("\n3", "\n\n3"),
        ITERATIONS.replace("\n3", "\n-----\n3"),
        CASES.replace("\n", "\n\n"),
        CASES.replace("\n", "\n-----\n"),
        "at resid Temp\n9:58:00 0.5 300.5\n9:59:00 0.1 310.5\n\n10:00:00 0.01 312.25\n",
    ],
)
@pytest.mark.parametrize("column", ["Temp", 3])
def test_a_last_row_that_is_marked_or_set_apart_is_read(text, column):
    assert Output("f", column=column).read(text, is_series=True).values == TEMPERATURES


def test_a_matched_column_that_cannot_be_read_names_its_line():
    text = ITERATIONS.replace("\n2", "\n***")
    with pytest.raises(EvaluationError, match="the iter of f cannot be read from line 3"):
        Output("f", column="Temp").read(text, is_series=True, others=["iter"], needs_others=True)


def test_empty_cells_in_fixed_columns_are_told_apart():
    text = "   t       f       v\n   1   30.25    -3.0\n       27.50     4.0\n   3   26.00\n"
    assert Output("f", column="f").read(text, is_series=True).values == [30.25, 27.5, 26]
    with pytest.raises(EvaluationError, match="line 5"):
        Output("f", column="f").read(text + "   4             5.0\n")


@pytest.mark.parametrize(
    "number", ["2.500 e 6", "2.5 E +06", "2.5 e+ 6", "2.5 D 6", "2.5 E6", "2.5 x 10^6", "2.5 *10**6"]
)
@pytest.mark.parametrize("pattern", [None, r"Re = (\S+)", r"Re = ([\d.]+).*Ncrit"])
def test_an_exponent_that_is_set_apart_is_never_dropped(number, pattern):
    with pytest.raises(EvaluationError, match="may be one number"):
        Output("Re", pattern=pattern).read(f"Mach = 0.1   Re = {number}   Ncrit = 9")


def test_a_pattern_can_hold_an_exponent_that_is_set_apart():
    assert Output("Re", pattern=r"Re = *(\S+ e \S+)").read(XFOIL).values == [2.5e6]
    assert Output("Mach").read(XFOIL).values == [0]
    assert Output("a").read("a = 2.5 e = 6").values == [2.5]


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_the_pages_of_ngspice(tmp_path):
    circuit = "A low pass\nv1 in 0 ac 1\nr1 in out 1k\nc1 out 0 1u\n.ac dec 50 1 1e5\n.print ac vm(out) vp(out)\n.end\n"
    (tmp_path / "a.cir").write_text(circuit)
    text = subprocess.run(["ngspice", "-b", "a.cir"], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    reading = Output("gain", column="vm(out)").read(text, is_series=True, others=["frequency"])
    frequency = np.logspace(0, 5, 251)
    assert text.count("Index") > 3
    assert reading.beside["frequency"] == pytest.approx(frequency, rel=1e-6)
    assert reading.values == pytest.approx(abs(1 / (1 + 2e-3j * np.pi * frequency)), rel=1e-5)


def generated(draw, rows):
    """A log with one table, and the values in the column headed f, which is the second."""
    delimiter, form = draw.choice([" ", "   ", "\t", ",", ", ", ";", " | "]), draw.choice(["g", "14.6e", "12.4f", ""])
    width, mark = draw.randint(2, 6), draw.choice(["", "", "# ", "% "])
    header = mark + delimiter.join(["t", "f", "u", "v", "w", "z"][:width])
    lines = draw.sample(["", "#", "Solver 2.1 of 3 May", "# 10 20 30", "tol = 1e-6", "=" * 30, "nodes 400"], 3)
    lines, values = [*lines, "", header, *draw.choice([[], ["-" * 20], [""], ["#"]])], []
    for row in range(rows):
        cells = [format(draw.gauss(0, 1) * 10 ** draw.randint(-3, 3), form) for _ in range(width)]
        values.append(float(cells[1]))
        line = delimiter.join(cells)
        lines.append(line.replace(".", ",") if delimiter == ";" else line)
        if draw.random() < 0.05 and row < rows - 1:
            lines += draw.choice([[""], ["", ""], ["#"], ["Warning: step cut"], ["\f", header, "-" * 20]])
    lines += draw.choice([[], [""], ["Done in 3.2 s of CPU"], ["", "Seconds taken:", "0.25"]])
    return "\n".join(lines) + draw.choice(["", "\n"]), values


@pytest.mark.parametrize("rows", [1, 2, 40, 4000])
def test_generated_tables(rows):
    draw = random.Random(rows)
    for _ in range(min(100, 20_000 // rows)):
        text, values = generated(draw, rows)
        for column in "f", 2:
            assert Output("f", column=column).read(text, is_series=True).values == values, text


def test_no_output_raises_another_error():
    draw = random.Random(0)
    texts = [XFOIL, GRACE, GROMACS, CALCULIX, LAMMPS, COEFFICIENTS, FORCES, SU2]
    scraps = [*'\n\n\n ,;|\t"#()*=:e-.\0\r\x0b\x85\u00a0\u0663\ud800@', "nan", "1,5", "1e999", "0x1p9999", "f", "||"]
    outcomes = set()
    for _ in range(1500):
        text = [*(draw.choice(texts) if draw.random() < 0.3 else generated(draw, 3)[0])]
        for _ in range(draw.randint(1, 12)):
            start = draw.randrange(len(text) + 1)
            text[start : start + draw.choice([0, 1, 20])] = draw.choice(scraps)
        output = Output("Re", column=draw.choice([None, 1, 2, 3, "f", "f", "CD", "Temp"]), match=draw.choice([None, 5]))
        try:
            outcomes.add(np.isfinite(output.read("".join(text), draw.random() < 0.5, others=["t"]).values).all())
        except EvaluationError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}
