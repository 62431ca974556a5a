"""Matrices, sizes, workbooks and the points of a scan as users have them, and results as CSV."""

import csv
import io
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxlte as lte
from jaxlte._cli.main import run

from_edges = lte.Network.from_edges
M = np.array([[0, 0.1, 0.2], [0.3, 0, 0.4], [0.5, 0.6, 0]])
DECAY = lte.CustomModel("-r u", "u", (0, math.inf), noise=0, params={"r": 1.0})
RUN = {"t1": 1, "dt": 0.25, "samples": 2, "key": jax.random.key(0)}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(text, name="m.csv"):
    Path(name).write_text(text)
    return name


def workbook(frame, name="w.xlsx", **options):
    pytest.importorskip("openpyxl")
    frame.to_excel(name, **options)
    return name


def rates_of(network):
    pairs = zip(network.edges, network.links()[1].tolist(), strict=True)
    return {(str(a), str(b)): rate for (a, b), rate in pairs}


def expected(names):
    return {(str(names[i]), str(names[j])): M[i, j] for i, j in np.argwhere(M)}


@pytest.mark.parametrize("names", [[3, 2, 1], [11, 21, 5], ["01", "NA", "b c"]])
def test_a_matrix_is_read_by_its_names_and_never_as_edges(names):
    table = pd.DataFrame(M, pd.Index(names, name="id"), names).iloc[:, [1, 2, 0]]
    texts = [
        table.to_csv(),
        "Trips\n" + table.rename_axis(None).to_csv(sep=";", decimal=","),
        table.to_csv(sep="\t", index_label=False),
        table.T.to_csv(index_label="to/from"),
    ]
    given = [saved(text, f"{k}.csv") for k, text in enumerate(texts)]
    given += [table.astype("Float64"), table.reset_index()]
    if names[0] != "01":
        given += [pd.read_csv("0.csv", index_col=0), pd.read_csv("0.csv")]
    for matrix in given:
        assert rates_of(lte.Network(matrix)) == expected(names)
        with pytest.raises(ValueError, match=r"Network\(rates\)"):
            from_edges(matrix)


@pytest.mark.parametrize("header", [False, ["a", "b", "c"]])
def test_a_matrix_with_few_labels(header):
    path = saved(pd.DataFrame(M).to_csv(index=False, header=header))
    assert rates_of(lte.Network(path)) == expected(header or range(3))
    with pytest.raises(ValueError, match="looks like a matrix"):
        from_edges(path)


def test_what_is_square_may_be_edges():
    assert lte.Network(saved("id,11,21\n11,0,0.2\n21,0.1,0")).names == (11, 21)
    with pytest.raises(ValueError, match="looks like a matrix"):
        from_edges("m.csv")
    for text in "3,1,2\n1,2,1\n2,3,1", "from,to,rate\n0,1,1\n1,0,1\n1,2,0":
        assert len(from_edges(saved(text)).names) == 3
    with pytest.warns(UserWarning, match="read as three edges"):
        from_edges(1 - np.eye(3))


@pytest.mark.parametrize(
    "text", ["from,to,rate\na,b,1\nb,a,2", "a,b,1\nb,a,2", "id,a,b\na,0,1", "id,a,b\na,0,\nb,1,0"]
)
def test_what_is_no_whole_matrix_is_refused(text):
    with pytest.raises(ValueError, match=r"from_edges|is missing"):
        lte.Network(saved(text))


def test_evenly_spaced_ids_are_names():
    assert lte.Network(M, pd.Series({2: 30, 1: 20, 0: 10})).sizes.tolist() == [10, 20, 30]
    ids = pd.RangeIndex(3, 0, -1)
    assert rates_of(lte.Network(pd.DataFrame(M, ids, ids), names=[1, 2, 3])) == expected(ids)
    assert rates_of(lte.Network(pd.DataFrame(M, list("abc")))) == expected("abc")
    with pytest.raises(ValueError, match="may count its entries"):
        lte.Network(pd.read_csv(io.StringIO("id,1,0\n0,1,0\n1,0,2"), index_col=0))


def test_masked_entries_are_never_used():
    rates = np.ma.masked_equal([[-9999, 1], [-9999, 0]], -9999)
    with pytest.warns(UserWarning, match="masked entries"):
        assert lte.Network(rates).edges == [(0, 1)]
    assert rates_of(lte.Network(np.ma.masked_equal(M, 0))) == expected(range(3))
    with pytest.raises(ValueError, match="missing"):
        from_edges(np.ma.masked_equal([[0, 1, 9999]], 9999))


def test_graphml_defaults():
    nx = pytest.importorskip("networkx")
    graph = nx.parse_graphml(
        """<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
        <key id="w" for="edge" attr.name="weight" attr.type="double"><default>0.5</default></key>
        <key id="p" for="node" attr.name="pop" attr.type="double"><default>7</default></key>
        <graph edgedefault="directed"><node id="a"><data key="p">3</data></node><node id="b"/>
        <edge source="a" target="b"/><edge source="b" target="a"><data key="w">2</data></edge>
        </graph></graphml>"""
    )
    network = from_edges(graph, "pop")
    assert rates_of(network) == {("a", "b"): 0.5, ("b", "a"): 2}
    assert network.sizes.tolist() == [3, 7]


def test_sizes_by_code_and_columns_by_name():
    edges = saved("home,work,km,share\n01000,02000,9,0.5", "e.csv") + ":home,work,share"
    rows = "AL,01000,50\nAK,02000,7\n"
    path = saved("state,code,population\n" + rows)
    other = saved("state,county,2020\n" + rows, "o.csv")
    for sizes in path, pd.read_csv(path, dtype={"code": str}), other + ":county,2020":
        for network in from_edges(edges, sizes), lte.Network(M[:2, :2], sizes, ["01000", "02000"]):
            assert network.names == ("01000", "02000") and network.sizes.tolist() == [50, 7]
    assert from_edges([("AL", "AK", 1)], path).names == ("AL", "AK")
    with pytest.raises(ValueError, match="FILE:code,population"):
        from_edges(edges, saved("state,county,population\n" + rows))


def test_workbooks_of_networks():
    names = ["01000", "NA", "a|b, c"]
    table = pd.DataFrame(M, names, names)
    assert rates_of(lte.Network(workbook(table, startrow=2, startcol=1))) == expected(names)
    edges = pd.DataFrame({"from": names[:2], "to": names[1:], "rate": [1.234, 2]})
    sizes = workbook(pd.Series([1, 2, 3], names, name="size"), "s.xlsx")
    network = from_edges(workbook(edges, index=False), sizes)
    assert network.names == tuple(names) and network.rates.tolist() == [1.234, 2]
    with pytest.raises(ValueError, match=r"line 4: the rate '#VALUE!'"):
        from_edges(workbook(edges.assign(rate=[1, "#DIV/0!"]), index=False, startrow=1))
    with pd.ExcelWriter("two.xlsx") as writer:
        edges.to_excel(writer, sheet_name="old")
        edges.to_excel(writer, sheet_name="new")
    with pytest.warns(UserWarning, match="old was read"):
        from_edges("two.xlsx")


def test_a_scan_from_a_file_and_to_a_table():
    problem = lte.Problem(DECAY, 1.0, network=lte.Network(np.zeros((2, 2))))
    points = pd.DataFrame({"r": [0.5, 2], "u0": [3, 1]})
    files = saved(points.to_csv()), saved("r\n0,5\n2", "r.csv"), workbook(points, index=False)
    for path, u0 in zip(files, [points.u0, 1, points.u0], strict=True):
        lte.scan(problem, jnp.mean, Path(path), **RUN).save("out.csv")
        table = pd.read_csv("out.csv")
        np.testing.assert_allclose(table["mean"], u0 * np.exp(-points.r), rtol=1e-4)
        assert table.r.tolist() == [0.5, 2] and table.dt.tolist() == [0.25, 0.25]
    with pytest.raises(ValueError, match="header of names"):
        lte.scan(problem, jnp.mean, saved("1,2\n3,4"), **RUN)


def test_results_as_tidy_tables():
    names = ["01000", "=1+1", "NA", "a, b", "SEPT2"]
    problem = lte.Problem(DECAY, np.arange(5.0), network=lte.Network(np.zeros((5, 5)), 1, names))
    sol = lte.simulate(problem, ts=[0.5, 1], **RUN)
    sol.save("a.csv")
    header, *rows = csv.reader(Path("a.csv").read_text().splitlines())
    assert header == ["sample", "t", "node", "u", "format_version"] and len(rows) == 20
    assert [row[2] for row in rows[:5]] == ["'01000", "'=1+1", "'NA", "a, b", "'SEPT2"]
    table = pd.read_csv("a.csv")
    np.testing.assert_allclose(table.u, table.index % 5 * np.exp(-table.t), rtol=1e-4)
    with pytest.raises(ValueError, match=r"pandas\.read_csv"):
        lte.load("a.csv")
    sol.save("a.nc")
    np.testing.assert_array_equal(lte.load(Path("a.nc").replace("a.csv")).us, sol.us)

    lte.expectation(problem, lambda u: {"each": u, "sum": u.sum()}, **RUN).save("e.csv")
    table = pd.read_csv("e.csv")
    assert table.mean_each.count() == 5 and table.node[table.mean_sum.notna()].isna().all()
    np.testing.assert_allclose(table.mean_sum.dropna(), [10 / math.e], rtol=1e-4)


def test_the_command_takes_a_matrix_and_named_columns():
    saved("id,01,02\n01,0,1\n02,0,0")
    saved("state,county,people,start\nA,01,5,1\nB,02,10,0", "s.csv")
    files = "--network m.csv --sizes s.csv:county,people --u0 s.csv:county,start --out a.nc"
    model = "--drift 0 --diffusion u --noise 0 --bounds 0,inf --t1 1 --samples 1 --quiet"
    assert run(f"simulate {files} {model}".split()) == 0
    truth = [1 / math.e, (1 - 1 / math.e) / 2]
    np.testing.assert_allclose(lte.load("a.nc").us[0, -1], truth, rtol=1e-4)


def test_limits_are_refused_at_once():
    with pytest.raises(ValueError, match="100,000 species"):
        lte.Coupled(lambda u: -u, None, (0, 1), species=100_000)
    problem = lte.Problem(DECAY, 1.0, lte.Periodic())
    for over in dict.fromkeys(["r", "u0", "noise"], np.ones(1000)), {"r": range(10**9)}:
        with pytest.raises(ValueError, match="1,000,000,000 points"):
            lte.scan(problem, jnp.mean, over, **RUN)


def test_workbooks_of_maps_and_profiles():
    matrix = workbook(pd.DataFrame(M), header=False, index=False, startrow=1, startcol=1)
    np.testing.assert_allclose(lte.read_map(matrix).values, M[::-1].T)
    points = pd.DataFrame({"x": [0, 1, 0, 1], "y": [0, 0, 1, 1], "depth": [1.5, 2.5, 3.5, 4.5]})
    found = lte.read_map(workbook(points, index=False))
    np.testing.assert_allclose(found.values, [[1.5, 3.5], [2.5, 4.5]])
    rain = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=3, freq="2D"), "rain": M[0]})
    found = lte.read_map(workbook(rain, index=False), time_units="days")
    np.testing.assert_allclose(found.times, [0, 2, 4])
    workbook(pd.DataFrame({"x": [0, 1], "u": [2, 6]}), index=False)
    model = "--drift 0 --diffusion u --noise 0 --bounds 0,inf --boundary neumann --n 4 --samples 1"
    assert run(f"simulate {model} --u0 w.xlsx --out a.nc --quiet".split()) == 0
    assert lte.load("a.nc").u0[2] == pytest.approx(4)


def test_out_writes_a_table_and_replaces_it():
    model = "--drift 1 --diffusion u --noise 0 --bounds 0,inf --boundary periodic --u0 1 --n 4"
    for _ in range(2):
        assert run(f"simulate {model} --t1 1 --samples 1 --out a.csv --quiet".split()) == 0
    np.testing.assert_allclose(pd.read_csv("a.csv").u, [2] * 4, rtol=1e-5)


@pytest.mark.parametrize("corner", ["from_to", "From-To", "origin > destination", "from\\to"])
def test_the_first_word_of_a_corner_names_the_rows(corner, tmp_path):
    (path := tmp_path / "rates.csv").write_text(f"{corner},a,b\na,0,0.25\nb,0.5,0\n")
    for given in path, pd.read_csv(path, index_col=0):
        assert rates_of(lte.Network(given)) == {("a", "b"): 0.25, ("b", "a"): 0.5}


def test_a_matrix_that_pandas_holds_is_no_list_of_edges(tmp_path):
    (path := tmp_path / "rates.csv").write_text("id,01,02\n01,0,0.2\n02,0.1,0\n")
    for table in pd.read_csv(path), pd.DataFrame([[0, 5, 2], [1, 0, 3], [4, 7, 0]]):
        with pytest.raises(ValueError, match=r"Network\(rates\)"):
            lte.Network.from_edges(table)


CAB, VALUES = ["c", "a", "b"], [3.0, 1, 2]


@pytest.mark.parametrize(
    "u0",
    [
        lte.Gridded(pd.Series(VALUES, CAB)),
        xr.DataArray(VALUES, {"town": CAB}, "town"),
        xr.DataArray(VALUES, {"name": ("node", CAB)}, "node"),
        xr.DataArray(VALUES, {"town": range(3), "name": ("town", CAB)}, "town"),
        xr.DataArray([VALUES], {"node": CAB}, ("sample", "node")),
    ],
)
def test_a_labelled_start_goes_by_its_names(u0):
    network = lte.Network(np.zeros((3, 3)), names=["a", "b", "c"])
    problem = lte.Problem(lte.CustomModel("0", "u", (0, np.inf)), u0, network=network)
    assert np.ravel(problem.u0).tolist() == [1, 2, 3]


def test_named_nodes_are_not_sorted_by_their_longitudes():
    coordinates = {
        "time": [0, 1],
        "node": CAB,
        "lon": ("node", [5, 9, 7], {"units": "degrees_east"}),
    }
    rates = lte.Gridded(xr.DataArray([VALUES] * 2, coordinates, ("time", "node")))
    assert rates.labels == (tuple(CAB),) and rates.values[0].tolist() == VALUES


def test_an_index_that_is_called_time_holds_times():
    assert lte.Gridded(pd.Series(VALUES, pd.Index([0, 9, 10], name="time"))).times.tolist() == [
        0,
        9,
        10,
    ]


def test_a_list_of_series_says_that_it_goes_by_position_and_the_advice_matches_names():
    row, network = pd.Series({"b": 2.0, "a": 1.0}), lte.Network(np.zeros((2, 2)), names=["a", "b"])
    with pytest.warns(UserWarning, match="by position"):
        lte.Problem(DECAY, [row, row], network=network)
    problem = lte.Problem(DECAY, pd.DataFrame([row, row]), network=network)
    np.testing.assert_array_equal(problem.u0, [[1, 2], [1, 2]])


@pytest.mark.parametrize("form", [lambda x: x, lte.Gridded, pd.Series.to_xarray])
def test_a_start_keeps_the_places_in_its_index(form):
    x = pd.Index([1, 0, 0.1, 0.2, 0.3], name="x")
    problem = lte.Problem(DECAY, form(pd.Series(x.values, x)), lte.Neumann())
    np.testing.assert_allclose(lte.discretize(problem, n=20).u0, np.linspace(0, 1, 21), atol=1e-6)


def test_a_matrix_that_reads_two_ways_is_warned_of():
    with pytest.warns(UserWarning, match="word in the corner"):
        lte.Network(saved("0,11,21\n11,0,0.2\n21,0.1,0"))
    with pytest.warns(UserWarning, match="three edges"):
        from_edges([[0, 1, 2], [3, 0, 1], [2, 1, 0]])
    with pytest.raises(ValueError, match=r"Network\(rates\)"):
        from_edges(M.tolist())
