import numpy as np
import pytest

from jaxlte._equation.grid import Grid
from jaxlte._io.initial_field import read_initial_field

CLEAN = "0,0.1\n0.25,0.5\n1,0.2\n"
GERMAN = "x;u\r\n0;0,1\r\n0,25;0,5\r\n1;0,2\r\n"
EXPECTED = [0.1, 0.5, 0.4, 0.3, 0.2]


def read(tmp_path, content, kind="neumann"):
    path = tmp_path / "u0.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    grid = Grid(4, kind)
    return read_initial_field(path, grid, 1.0)(grid.positions)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        GERMAN.encode("utf-16"),
        GERMAN.encode("utf-16-le"),
        ("Größe\n" + GERMAN).encode("cp1252"),
        "sep=;\n" + GERMAN + ";\n;\n",
        "Initial data, run 3\n\n# x u\n0  0.1\n\n 0.25 0.5 \n# a note\n1 2e-1",
        "0\t0,1\r0,25\t0,5\r1\t0,2",
        "0 0,1\n0,25 0,5\n1 0,2",
        '"0","0,1"\n"0,25","0,5"\n"1","0,2"',
        "0, 0.1,\n0.25, 0.5,\n1, 0.2,",
        ",x,u\n0,0,0.1\n1,0.25,0.5\n2,1,0.2",
        "u,x\n0.2,1\n0.1,0\n0.5,0.25",
        "1,0.2\n0.25,0.5\n0,0.1",
        "value\n0.1\n0.5\n0.4\n0.3\n0.2",
        "0.1,0.5,0.4,0.3,0.2",
        "0,1;0,5;0,4;0,3;0,2",
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    np.testing.assert_allclose(read(tmp_path, content), EXPECTED)


def test_a_column_with_decimal_commas(tmp_path):
    np.testing.assert_allclose(read(tmp_path, "0\n0,5\n1"), np.linspace(0, 1, 5))


def test_a_periodic_table_may_omit_the_end(tmp_path):
    np.testing.assert_allclose(
        read(tmp_path, "0.1\n0.2\n0.3\n0.4", "periodic"), [0.1, 0.2, 0.3, 0.4]
    )
    np.testing.assert_allclose(read(tmp_path, "0 0.0\n0.5 1.0", "periodic"), [0, 0.5, 1, 0.5])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,1\n0,5\n0,2", "ambiguous.*line 1.*decimal comma"),
        ("0,0.1\n0.5,oops\n1,0.2", "line 2.*'oops'"),
        ("0,O.1\n0.5,0.5\n1,0.2", "line 1.*'O.1'"),
        ("nan\n0.5\n0.2", "line 1"),
        ("0.1\n#N/A\n0.2", "line 2"),
        ("0,0.1\n0.5,\n1,0.2", "line 2.*1 columns"),
        ("0,0.1\n0.5,0.2\n0.5,0.3\n1,0.2", "repeats"),
        ("0,0.1\n2,0.2", "runs from 0 to 2"),
        ("0,0.1,5\n1,0.2,5", "3 columns"),
        ("x,u\n", "no numbers"),
        ("u\nabout 0.1\n0.5\n0.2", "line 2.*title or a damaged row"),
        ("x,u\n0.0,\n0.5,\n1.0,", "column x but no values"),
        ('u\n""\n0.5\n0.2', "line 2.*no value"),
        (b"PK\x03\x04\x00\x00", "not a text table"),
    ],
)
def test_refusals_name_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_numpy_files(tmp_path):
    path, grid = tmp_path / "u0.npy", Grid(4, "neumann")
    np.save(path, [[0, 1, 0], [1, 1, 0]])
    fields = read_initial_field(path, grid, 1.0)(grid.positions)
    assert fields.tolist() == [[0, 0.5, 1, 0.5, 0], [1, 1, 1, 0.5, 0]]
    np.save(path, np.array([{}, {}]), allow_pickle=True)
    with pytest.raises(ValueError, match=r"not a \.npy file of numbers"):
        read_initial_field(path, grid, 1.0)
