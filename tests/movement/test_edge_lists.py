from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import sparse

import jaxlte as lte

nx = pytest.importorskip("networkx")

from_edges = lte.Network.from_edges
TRIPLES = [("São Paulo", "NA", 0.5), ("NA", "001", 2.0), ("001", "São Paulo", 0.25)]
RATES = {(a, b): rate for a, b, rate in TRIPLES}
ROWS = "São Paulo,NA,0.5\nNA,001,2\n001,São Paulo,0.25\n"
CSV = "from,to,rate\n" + ROWS
EXCEL = CSV.replace(",", ";").replace(".", ",").replace("\n", "\r\n")
TABLE = pd.DataFrame(TRIPLES, columns=["source", "target", "weight"])


def rates_of(network):
    return dict(zip(network.edges, network.rates.tolist(), strict=True))


def sizes_of(network):
    return dict(zip(network.names, network.sizes.tolist(), strict=True))


def saved(content, name="e.csv"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "edges",
    [
        TRIPLES,
        iter(TRIPLES),
        RATES,
        np.array(TRIPLES),
        TABLE,
        TABLE.itertuples(index=False),
        TABLE.to_records(),
        TABLE[["weight", "target", "source"]].assign(km=3).to_dict("list"),
        TABLE.astype({"source": "category", "weight": "Float64"}),
        pd.DataFrame(TRIPLES),
        nx.from_pandas_edgelist(TABLE, edge_attr=True, create_using=nx.DiGraph),
    ],
    ids=lambda edges: type(edges).__name__,
)
def test_edges_in_memory(edges):
    network = from_edges(edges)
    assert rates_of(network) == RATES and network.names == ("São Paulo", "NA", "001")


FILES = {
    "plain": CSV,
    "no header": ROWS,
    "Excel": EXCEL.encode("utf-8-sig"),
    "code page": EXCEL.encode("cp1252"),
    "stated separator": "sep=;\n" + EXCEL + ";;\r\n",
    "UTF-16": CSV.replace(",", "\t").encode("utf-16"),
    "decimal commas alone": EXCEL.partition("\n")[2],
    "spaces around": CSV.replace(",", " , "),
    "spaces": '"São Paulo"  NA 0.5\nNA 001\t2\n001 "São Paulo" .25',
    "quoted": '"São Paulo","NA","0,5"\n"NA","001","2"\n"001","São Paulo","0,25"',
    "comments": "# roads\n" + CSV.replace("2\n", "2  # by ferry, mostly\n\n# a,b,1\n"),
    "title": "Travel, 2024\n\n" + CSV,
    "other words": "a,b,rate\n" + ROWS,
    "empty columns": CSV.replace("\n", ",,\n"),
    "pandas": TABLE.to_csv(),
    "pandas without names": pd.DataFrame(TRIPLES).to_csv(),
    "header in a comment": "# " + TABLE[["target", "source", "weight"]].to_csv(index=False),
    "reordered": "Rate (1/day),note,ToTown,from_town,2020\n"
    + "".join(f'{rate},"two\nlines",{b},{a},7\n' for a, b, rate in TRIPLES),
}


@pytest.mark.parametrize("kind", FILES)
def test_files_as_they_are_saved(kind):
    assert rates_of(from_edges(Path(saved(FILES[kind])))) == RATES


@pytest.mark.parametrize(
    ("text", "rates"),
    [
        ("source,sink,0.5\nsink,source,1", {("source", "sink"): 0.5, ("sink", "source"): 1}),
        ("Paris, TX;'s-Gravendeel;0,5", {("Paris, TX", "'s-Gravendeel"): 0.5}),
        ('"#1",Ward #B,1', {("#1", "Ward #B"): 1}),
        ("1,01,1.234", {("1", "01"): 1.234}),
        ("2 1 0,5", {(2, 1): 0.5}),
        ("1.000000e+00 0.000000e+00 5.0e-01", {(1, 0): 0.5}),
        ("a;b;1,234\nb;a;0,5", {("a", "b"): 1.234, ("b", "a"): 0.5}),
    ],
)
def test_cells_that_look_like_something_else(text, rates):
    assert rates_of(from_edges(saved(text))) == rates


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV + "\n# more\nNA,b,-1", r"'NA' to 'b' \(e.csv, line 7\) is -1"),
        (CSV + "a,b,", r"line 5\) is missing"),
        ("a,b,NA\nc,d,1", r"line 1\) is missing"),
        (CSV + "a,b", "line 5 .* has 2 cells"),
        (CSV + "Total,,2.75", "line 5: the name of a node is missing"),
        (CSV + "a,b,5%", "line 5: the rate '5%' is not a number"),
        ("a,b,high\nb,a,1", "line 1: the rate 'high'"),
        ("from,to,rate\na,b,0,5", "line 2 .* decimal points"),
        ("1,2,0,5", "header that names from,to,rate"),
        ("Zone 1,Zone 2\nZone 2,Zone 3", "has 2 cells"),
        ("a;b;1,234", "may be 1234 or 1.234"),
        ("a;b;0,5\nb;a;0.5", "line 2: .* another decimal mark"),
        ("0,1,2\na,b,1", "pandas' numbers"),
        ("#1,b,1\nb,c,1", "may be a comment"),
        ("from,to,km,flow\na,b,1,2", "no column 'rate'"),
        ("from,to,rate 1990,rate 2020\na,b,1,2", "could both be"),
        ('from,to,rate,note\na,b,1,"x\nb,c,1,y', "line 2 .* not closed"),
        ("Москва,Тверь,1".encode("cp1251"), "CSV UTF-8"),
        (b"PK\x03\x04\x14\x00", "export it as CSV"),
        ("from,to,rate\n", "no rows"),
        ("", "no rows"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_place(content, message):
    with pytest.raises(ValueError, match=message):
        from_edges(saved(content))


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([("a", "b", 1), ("b", "c")], r"edges\[1\] is \('b', 'c'\)"),
        (("a", "b", 1), "give a triple"),
        ([("a", "b", None)], r"edges\[0\]\) is missing"),
        ([("a", "b", [1, 2])], "not a number"),
        (np.array([[0, 0.5, 1]]), "not the numbers of nodes"),
        (np.ones((4, 4)), r"Network\(rates\)"),
        (sparse.eye_array(3), r"Network\(rates\)"),
        (TABLE.replace("NA", np.nan), "row 0 .* keep_default_na"),
        ({"from": ["a"], "to": ["b"], "rate": [1, 2]}, "of one length"),
        (nx.path_graph(3), "set_edge_attributes"),
        (nx.DiGraph([(0, 1, {"rate": 1}), (1, 2, {"weight": 1})]), r"edge \(1, 2\)\) is missing"),
        ([], "empty"),
        (3, "must be triples"),
        ("nowhere.csv", "no file"),
    ],
)
def test_bad_edges_are_refused(edges, message):
    with pytest.raises(ValueError, match=message):
        from_edges(edges)


def test_numbered_nodes_are_sorted_so_that_arrays_fit_them():
    rows = np.array([[3, 0, 0.5], [0, 1, 2]])
    for edges in (rows, jnp.asarray(rows), list(jnp.asarray(rows)), pd.DataFrame(rows)):
        assert from_edges(edges).names == (0, 1, 3)
        assert sizes_of(from_edges(edges, [1, 2, 3, 4])) == {0: 1, 1: 2, 2: 3, 3: 4}
        assert rates_of(from_edges(edges)) == {(3, 0): 0.5, (0, 1): 2}


def test_two_spellings_of_a_name_are_warned_of():
    with pytest.warns(UserWarning, match="line 2: 'AYR' and 'Ayr' are taken as two"):
        from_edges(saved("Ayr,Bray,1\nBray,AYR,1"))


def test_an_undirected_list_is_never_doubled():
    edges = [("a", "b", 1), ("a", "b", 2), ("b", "b", 5)]
    assert rates_of(from_edges(edges, directed=False)) == {("a", "b"): 3, ("b", "a"): 3}
    with pytest.raises(ValueError, match=r"line 1\) and also back \(e.csv, line 3\)"):
        from_edges(saved("a,b,1\nb,c,1\nb,a,1"), directed=False)


def test_a_graph_keeps_its_nodes_and_their_sizes():
    graph = nx.MultiGraph()
    graph.add_nodes_from([("alone", {"people": 5}), ((0, 1), {"people": 2}), (7, {"people": 3})])
    graph.add_edges_from([(7, (0, 1), {"rate": 1, "weight": 9}), ((0, 1), 7, {"rate": 2})])
    network = from_edges(graph, "people")
    assert sizes_of(network) == {"alone": 5, "(0, 1)": 2, "7": 3}
    assert rates_of(network) == {("(0, 1)", "7"): 3, ("7", "(0, 1)"): 3}
    assert from_edges(nx.empty_graph(2)).names == (0, 1)
    with pytest.raises(ValueError, match="no node of the graph has"):
        from_edges(graph, "size")
    graph.add_node("new")
    with pytest.raises(ValueError, match=r"'new' .* is missing"):
        from_edges(graph, "people")


def test_sizes_by_name_set_the_order_and_add_nodes():
    sizes = {"001": 1200.0, "far": 1234567.0, "NA": 3.0, "São Paulo": 4.0}
    series = pd.Series(sizes)
    texts = [
        series.to_csv(),
        series.to_csv(header=False),
        "lat;Population;Town\n1;1.200;001\n2;1.234.567;far\n3;3;NA\n4;4;São Paulo",
    ]
    files = [saved(text, f"{k}.csv") for k, text in enumerate(texts)]
    for given in (sizes, series, series.reset_index(), *files):
        network = from_edges(TRIPLES, given)
        assert list(sizes_of(network).items()) == list(sizes.items())
        assert rates_of(network) == RATES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Ayr,1\nBray,0", r"'Bray' \(s.csv, line 2\) is 0"),
        ("Ayr,1\nBray,", r"'Bray' \(s.csv, line 2\) is missing"),
        ("Ayr,1\nbray,2", r"'Bray' \(e.csv, line 1\) is not in s.csv.* Did you mean 'bray'"),
        ("Ayr,1\nBray,2\nAyr,3", "twice .*line 1, and s.csv, line 3"),
        ("Ayr,1\nBray,2\nTotal,3", "line 3 seems to be a total"),
        ("name,area,population\nAyr,1,2", "could both be"),
        ('Ayr,"12,000"\nBray,5', "may be 12000 or 12"),
    ],
)
def test_bad_sizes_are_refused_with_their_place(text, message):
    with pytest.raises(ValueError, match=message):
        from_edges(saved("Ayr,Bray,1"), saved(text, "s.csv"))


def test_rates_and_sizes_may_be_traced(unoptimised):
    def total(rate):
        triples = from_edges([("a", "b", rate), ("b", "c", 1)], {"a": rate, "b": 1, "c": 2}, False)
        table = from_edges({"from": [0, 1], "to": [1, 0], "rate": rate * jnp.ones(2)})
        return triples.rates.sum() + triples.sizes.sum() + table.rates.sum()

    assert jax.jit(jax.grad(total))(0.5) == 5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,commuters\n" + ROWS, "'commuters' is taken as the 'rate'"),
        ("year,from,to,rate\n2020,a,b,1\n2021,a,b,1", "line 3 repeats the edge from 'a' to 'b'"),
    ],
)
def test_a_column_that_may_mean_something_else_is_warned_of(text, message):
    with pytest.warns(UserWarning, match=message):
        from_edges(saved(text))


def test_a_year_as_a_heading_is_no_size():
    with pytest.raises(ValueError, match="may be a row, or a header"):
        from_edges([("A", "B", 1)], saved("town,2021\nA,200\nB,20"))


def test_labelled_matrices_keep_their_direction():
    table = pd.DataFrame(TRIPLES, columns=["from", "to", "rate"])
    turned = table.pivot(index="to", columns="from", values="rate").fillna(0)
    for matrix in turned, turned.T, xarray.DataArray(turned):
        network = lte.Network(matrix)
        assert network.rates[network.names.index("NA"), network.names.index("001")] == 2
    assert rates_of(from_edges(table.groupby(["to", "from"]).rate.sum())) == RATES
    with pytest.raises(ValueError, match=r"pass it to Network\(rates\)"):
        from_edges(turned)
    with pytest.raises(ValueError, match="a row and a column for every node"):
        lte.Network(turned.iloc[1:, :2])


def test_networkx_is_never_imported():
    sources = Path(lte.__file__).parent.rglob("*.py")
    assert not [path for path in sources if "import networkx" in path.read_text(encoding="utf-8")]
