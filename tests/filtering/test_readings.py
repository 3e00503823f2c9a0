"""Readings as people give them: in arrays, and in tables as spreadsheets save them."""

import numpy as np
import pytest

from dlr_mpi import InputError
from dlr_mpi.equation import readings_file
from dlr_mpi.equation.brownian import Brownian
from dlr_mpi.equation.grid import SplitGrid, UniformGrid
from dlr_mpi.equation.observations import Observations, sensor_names
from dlr_mpi.equation.schedule import Schedule
from dlr_mpi.equation.splitting import SplitIncrements

CLEAN = "time,inlet,outlet\n0.1,20.5,-0.125\n0.25,,1234.5\n0.25,21,2e-3\n1,22.125,\n"
TIMES, VALUES = [0.1, 0.25, 0.25, 1], [[20.5, -0.125], [np.nan, 1234.5], [21, 0.002], [22.125, np.nan]]
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, operator=(0, 1)):
    file = tmp_path / "readings.csv"
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return Observations.read(file, operator, std=1)


def spelt(gap):
    return CLEAN.replace(",,", f",{gap},").replace(",\n", f",{gap}\n")


SAME = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": spelt("nan").replace(",", "   "),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands": GERMAN.replace("1234", "1.234"),
    "byte-order mark": b"\xef\xbb\xbf" + "".join(ROWS).replace("\n", "\r\n").encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "code page": ("Temperatur in °C\n" + CLEAN).encode("cp1252"),
    "titles": 'Rig 7, "2024-01-05\n# 2 sensors; 1,5 m apart\nsep=,\nSensors:,2\n\n' + CLEAN,
    "units": HEADER + "s,K,K\n" + "".join(ROWS),
    "numbered sensors": "t,0.25,0.75\n" + "".join(ROWS),
    "no header": "".join(ROWS),
    "blank rows and comments": CLEAN.replace("\n", "\n\n,,\n# checked\n"),
    "unsorted": "".join([HEADER, ROWS[3], ROWS[1], ROWS[0], ROWS[2]]),
    "joined files": "".join([HEADER, *ROWS[:2], HEADER, *ROWS[2:]]),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "padding": CLEAN.replace(",", " , ").replace("-0", "\N{MINUS SIGN}0"),
    **{gap: spelt(gap) for gap in ("NA", "NaN", "#N/A")},
}


@pytest.mark.parametrize("operator", [(0, 1), "an observable"])
@pytest.mark.parametrize("form", SAME)
def test_a_table_is_read_however_it_was_saved(form, operator, tmp_path):
    readings = read(tmp_path, SAME[form], operator)
    order = np.argsort(readings.times, kind="stable")
    np.testing.assert_array_equal(readings.times[order], TIMES)
    np.testing.assert_array_equal(readings.values[order], VALUES)


@pytest.mark.parametrize("form", ["clean", "decimal commas", "units", "titles"])
def test_the_header_names_the_sensors(form, tmp_path):
    assert sensor_names(read(tmp_path, SAME[form])) == ["inlet", "outlet"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEADER + "2024-01-05,1,2\n", "line 2: '2024-01-05' is a date"),
        (HEADER + "05.01.2024 12:00,1,2\n", "line 2: .* is a date"),
        ("12:30,1,2\n", "line 1: '12:30' is a date or a clock time"),
        (CLEAN + "2,1\n", "line 6: it needs 3 columns, and has 2"),
        (CLEAN + "2,5,1,5,3,5\n", "line 6: it needs 3 columns, and has 6.*decimal comma"),
        (CLEAN + "2,broken,1\n", "line 6: column 2 has 'broken'"),
        (CLEAN + "2,inf,1\n", "line 6: column 2 has 'inf'"),
        (CLEAN + "2,1e999,1\n", "line 6: .* too large"),
        (CLEAN + ",1,2\n", "line 6: its values have no time"),
        (HEADER + "#DIV/0!,1.5,2\n" + ROWS[0], "line 2: column 1 has '#DIV/0!'"),
        ("O.1,1.5,2\n" + ROWS[1], "line 1: column 1 has 'O.1'"),
        (GERMAN + "2;1.234;1\n", "line 6: it has '1.234', but line 2 has '0,1'"),
        ("1\t1,234\t2\n", "line 1: the comma in '1,234' may mark decimals or thousands"),
        ("inlet,outlet,time\n1,2,3\n", "'time' in column 3"),
        (HEADER, "no row of readings"),
        (b"PK\x03\x04\x00\x00", "not a text file"),
    ],
)
def test_a_wrong_table_is_refused_with_its_line(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_table_over_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(readings_file, "MAX_BYTES", 20)
    with pytest.raises(InputError, match="larger than the 20 bytes"):
        read(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"std": None}, "both missing"),
        ({"covariance": np.eye(2)}, "both given"),
        ({"std": 0}, "above 0"),
        ({"std": [1, -1]}, r"std\[1\] is -1"),
        ({"std": [1, 1, 1]}, r"needs shape \(2,\)"),
        ({"std": None, "covariance": np.ones((2, 2))}, "not positive definite"),
        ({"std": None, "covariance": [[1, 0], [0.5, 1]]}, "not symmetric"),
        ({"values": np.transpose(VALUES)}, "transpose it"),
        ({"values": np.full((4, 2), np.inf)}, "infinite"),
        ({"operator": [0.5, 0.5]}, "whole numbers"),
        ({"times": np.arange(4).astype("datetime64[D]")}, "dates"),
        ({"inflation": 0.9}, "1 or more"),
    ],
)
def test_wrong_arguments_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        Observations(**{"times": TIMES, "values": VALUES, "operator": [0, 1], "std": 1} | change)


def test_times_between_steps_split_them_and_rounded_ones_do_not():
    whole = UniformGrid(0, 1, 1 / 3)
    first = Observations([0.6667, 0.1 + 0.2, 0, 7, 0.5], [1, 2, 3, 4, np.nan], [0], std=1)
    schedule = Schedule(whole, [first, Observations([0.3, 0.1], [5, 6], [0], std=1)])
    grid = SplitGrid(whole, schedule.cuts)
    assert [grid.time(n) for n in range(grid.steps + 1)] == [0, 0.1, 0.3, 1 / 3, 2 / 3, 1]
    assert [grid.dt(n) for n in range(5)] == pytest.approx([0.1, 0.2, 1 / 30, 1 / 3, 1 / 3])
    assert schedule.due == {0: [(0, 0)], 1: [(1, 0)], 2: [(0, 1), (1, 1)], 4: [(0, 2)]}
    assert schedule.sets[0].values.ravel().tolist() == [3, 2, 1]


def test_the_parts_of_a_split_step_are_brownian_and_add_up_to_it():
    grid, brownian = SplitGrid(UniformGrid(0, 3, 1), [1.1, 1.3, 1.6]), Brownian(0, 0)
    split, particles = SplitIncrements(brownian, grid, Brownian(0, 0, "split")), range(40_000)
    parts, whole = np.empty((6, 1, len(particles))), np.empty((3, 1, len(particles)))
    for n in range(6):
        split.fill(parts[n], n, grid.dt(n), particles)
    for n in range(3):
        brownian.fill(whole[n], n, 1.0, particles)
    np.testing.assert_allclose(np.add.reduceat(parts, [0, 1, 5]), whole, atol=1e-14)
    lengths = np.sqrt([1, 0.1, 0.2, 0.3, 0.4, 1])
    np.testing.assert_allclose(np.cov(parts[:, 0] / lengths[:, None]), np.eye(6), atol=0.03)
