import contextlib
import gc

import h5py
import numpy as np
import pytest
import scipy.io
import xarray
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxlte._files.initial_field import read_initial_field
from jaxlte._maps.grid import Axis, Grid
from jaxlte._maps.gridded import Gridded

CLEAN = "0,0.1\n0.25,0.5\n1,0.2\n"
GERMAN = "x;u\r\n0;0,1\r\n0,25;0,5\r\n1;0,2\r\n"
EXPECTED = [0.1, 0.5, 0.4, 0.3, 0.2]


def line(kind="neumann"):
    return Grid((Axis(4, kind, kind),))


def at_nodes(path, grid):
    field, nodes = read_initial_field(path, grid, [1.0]), grid.axes[0].positions
    if isinstance(field, Gridded):
        places = field.positions[0] or np.linspace(0, 1, len(field.values))
        return np.interp(nodes, places, field.values)
    return field(nodes)


def read(tmp_path, content, kind="neumann"):
    path = tmp_path / "u0.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return at_nodes(path, line(kind))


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
        "X [m],U,err\n0,0.1,9\n0.25,0.5,\n1,0.2,9",
        "density (1/km),x_km\n0.1,0\n0.5,0.25\n0.2,1",
        "site,x,u,note\nA,0,0.1,ok\nB 2,0.25,0.5,\nC,1,0.2,1 of 3",
        "U,X\nmol,m\n0.1,0\n0.5,0.25\n0.2,1",
        "A 0 0.1\nB 0.25 0.5\nC 1 0.2",
        ",x,u\n0,0,0.1\n2,0.25,0.5\n7,1,0.2",
        ",0,1\n0,0,0.1\n1,0.25,0.5\n2,1,0.2",
        "0,1\n0.0,0.1\n0.25,0.5\n1.0,0.2",
        ",0\n0,0.1\n1,0.5\n2,0.4\n3,0.3\n4,0.2",
        ",0\n0.0,0.1\n0.25,0.5\n1.0,0.2",
        "1 0 0.1\n2 0.25 0.5\n3 1 0.2",
        '"x" "u"\n"1" 0 0.1\n"2" 0.25 0.5\n"3" 1 0.2',
        "0.25 0.5\n1 0.2\n0 0.1",
        "0,0.25,1\n0.1,0.5,0.2",
        "u,0.1,0.5,0.2\nx,0,0.25,1",
        "3\n0.0D+00 1.0D-01\n2.5d-1 0.50+000\n1 0.2",
        "2D slice\n0.1 # left\n0.5\n0.4\n0.3\n0.2 % right",
        "[0.1, 0.5, 0.4, 0.3, 0.2]",
        '{"X": [1, 0, 0.25], "u": [0.2, 0.1, 0.5], "t": 0}',
        '[{"x": 0, "u": 0.1}, {"x": 0.25, "u": 0.5}, {"x": 1, "u": 0.2}]',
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
        ("0,0.1,5\n0.5,0.1,5\n1,0.2,5", "3 columns.*names x and u"),
        ("x,a,b\n0,0.1,5\n1,0.2,5", "ambiguous: any of a, b"),
        ("0.5,0\n0,0.5\n1,1", "ambiguous: the first column"),
        ("x,u,note\n0,0.1,a\n1,,b", "line 3"),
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
    path, grid = tmp_path / "u0.npy", line()
    np.save(path, [[0, 1, 0], [1, 1, 0]])
    fields = at_nodes(path, grid)
    assert fields.tolist() == [[0, 0.5, 1, 0.5, 0], [1, 1, 1, 0.5, 0]]
    np.save(path, np.array([{}, {}]), allow_pickle=True)
    with pytest.raises(ValueError, match=r"not a \.npy file of numbers"):
        read_initial_field(path, grid, [1.0])


@pytest.mark.parametrize("first", ["0", "5"])
def test_a_first_line_that_may_be_a_header_is_named(tmp_path, first):
    with pytest.warns(UserWarning, match=f"line 1.*skipped.*write {first}.0"):
        np.testing.assert_allclose(
            read(tmp_path, "\n".join([first, *map(str, EXPECTED)])), EXPECTED
        )
    with pytest.warns(UserWarning, match="kept as a value"):
        assert read(tmp_path, "0\n0.5\n1.0")[0] == 0


def test_one_field_in_the_plane_is_a_map_whose_ring_closes(tmp_path):
    grid = Grid((Axis(3, "periodic", "periodic"), Axis(1, "neumann", "neumann")))
    np.save(tmp_path / "u0.npy", [[1, 2], [3, 4], [5, 6]])
    field = read_initial_field(tmp_path / "u0.npy", grid, [1.0, 1.0])
    assert field.values.tolist() == [[1, 2], [3, 4], [5, 6], [1, 2]]


def test_cell_centres(tmp_path):
    table = "x,u\n0.25,0.2\n0.75,0.6"
    np.testing.assert_allclose(read(tmp_path, table), [0.2, 0.2, 0.4, 0.6, 0.6])
    np.testing.assert_allclose(read(tmp_path, table, "periodic"), [0.4, 0.2, 0.4, 0.6])


def matlab_hdf5(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update({name: np.array([values]).T for name, values in arrays.items()})
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def netcdf(engine):
    def write(path, x, u):
        variables = {"u": (("time", "X"), [u]), "error": ("X", x)}
        xarray.Dataset(variables, {"X": x}).to_netcdf(path, engine=engine)

    return write


WRITERS = {
    "u.npz": np.savez_compressed,
    "u.mat": lambda path, **arrays: scipy.io.savemat(path, arrays),
    "hdf5.mat": matlab_hdf5,
    "classic.nc": netcdf("scipy"),
    "new.nc": netcdf("h5netcdf"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_other_programs_binary_files(tmp_path, name):
    path, grid = tmp_path / name, line()
    WRITERS[name](path, x=[1, 0.25, 0], u=[0.2, 0.5, 0.1])
    np.testing.assert_allclose(at_nodes(path, grid), EXPECTED)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match="damaged"):
        read_initial_field(path, grid, [1.0])
    gc.collect()  # a file that was left open would warn here


def test_oversized_files_are_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(2**27)
    with h5py.File(tmp_path / "big.nc", "w") as file:
        file.create_dataset("u", (2**33,), "f4", chunks=(2**20,))
    for name in ("big.csv", "big.nc"):
        with pytest.raises(ValueError, match="the limit for its kind of file"):
            read_initial_field(tmp_path / name, line(), [1.0])


FUZZ = settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])


@FUZZ
@given(
    values=st.lists(st.floats(-9, 9), min_size=5, max_size=5),
    order=st.permutations(range(5)),
    columns=st.permutations(["x", "u", "", "site", "err"]),
    width=st.integers(2, 5),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|."]),
    style=st.sampled_from(["{:.17g}", "{:.17E}", '"{!r}"']),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_named_table_gives_its_values(
    tmp_path, values, order, columns, width, marks, style, encoding
):
    columns = [name for name in columns if name in ("x", "u", "site", "err", "")[:width]]
    columns.sort(key=bool)

    def cell(name, k):
        number = {"x": k / 4, "u": values[k], "err": 0.5}.get(name)
        if number is None:
            return f"é{k}" if name else str(k)
        return style.format(number).replace(".", marks[1])

    rows = [columns, *([cell(name, k) for name in columns] for k in order)]
    text = "\r\n".join(marks[0].join(row) for row in rows)
    np.testing.assert_array_equal(read(tmp_path, text.encode(encoding)), values)


@FUZZ
@pytest.mark.filterwarnings("ignore:.*may be a value")
@given(st.lists(st.sampled_from([*'01.,;\t\n\n "#-eDxu[]{}', "0.5", "nan", "1e999"]), max_size=14))
def test_any_text_is_refused_or_gives_a_field(tmp_path, pieces):
    field = None
    with contextlib.suppress(ValueError):
        field = read(tmp_path, "".join(pieces))
    assert field is None or (field.shape == (5,) and np.isfinite(field).all())
