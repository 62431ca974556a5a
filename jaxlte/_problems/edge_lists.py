"""Edges and sizes as users have them, as arrays over numbered nodes."""

import operator
import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from .._coefficients.by_node import places_among
from .._core import checks
from .._core.tracing import Numeric, known
from .._maps.labels import labels_of
from .headings import EDGE, SIZE
from .node_files import Columns, heads_matrix, is_path
from .node_tables import (
    Named,
    as_numbers,
    columns_of,
    each_once,
    named_values,
    numbered,
)

Ends = Int[np.ndarray, "edges 2"]

_FORMS = "triples (from, to, rate), a table or CSV file of them, or a NetworkX graph"


class EdgeList(NamedTuple):
    """Edges as they were given, with any repeats and loops."""

    names: list[Any]
    sources: Int[np.ndarray, "edges"]
    targets: Int[np.ndarray, "edges"]
    rates: Numeric
    sizes: Any  # as `Network` takes them
    is_directed: bool
    place: Callable[[int], str]  # where an edge was given, for a message


def edge_list(edges: Any, sizes: Any, directed: bool) -> EdgeList:
    if not isinstance(directed, bool | np.bool_):
        raise ValueError(f"directed must be True or False, got {directed!r:.40}.")
    graph = edges if _is_graph(edges) else None
    found = _columns(edges)
    names, ends = numbered(found.names, found.place)
    nodes = names if graph is None else _graph_nodes(graph)
    named = _named_sizes(sizes, nodes, graph)

    def lacks_a_size(node: int) -> str:
        rows = np.flatnonzero((ends == node).any(axis=1) & (graph is None))
        where = f" ({found.place(rows[0])})" if len(rows) else ""
        source = sizes if is_path(sizes) and graph is None else "sizes"
        fault = f"the node {nodes[node]!r}{where} is not in {source}; give every node a size"
        if source != "sizes":
            return f"{fault}, or name the columns of names and sizes, as in FILE:code,population"
        has_zero = isinstance(nodes[node], str) and nodes[node].startswith("0")
        return fault + ", and keep leading zeros with dtype=str in pandas" * has_zero

    if named is not None:
        places_among(nodes, named.names, lacks_a_size)
        order, sizes = named.names, named.values
    else:
        order = nodes if graph is not None else _default_order(names, sizes)
    if named is None and is_path(edges):
        _warn_of_spellings(names, ends, found.place)
    if not order:
        raise ValueError(f"edges is empty; give {_FORMS}, or name the nodes in sizes.")
    ends = places_among(names, order, str)[ends]
    if found.others:
        _warn_of_repeats(ends, order, found.place)
    is_directed = bool(directed) and (graph is None or graph.is_directed())
    if not is_directed:
        _check_one_way_each(ends, order, found.place)
    return EdgeList(order, ends[:, 0], ends[:, 1], found.values, sizes, is_directed, found.place)


def _is_graph(edges: Any) -> bool:
    return all(hasattr(edges, name) for name in ("is_directed", "nodes", "edges"))


def _columns(edges: Any) -> Columns:
    if _is_graph(edges):
        return _graph_edges(edges)
    if getattr(getattr(edges, "index", None), "nlevels", 1) == 2:
        edges = edges.reset_index()  # as grouping a table leaves it
    is_table = isinstance(edges, Mapping) or hasattr(edges, "columns")
    if hasattr(edges, "columns") and _is_labelled_matrix(edges):
        raise ValueError(
            "edges has the same names for its rows and columns; pass it to Network(rates)."
        )
    if isinstance(edges, Mapping) and edges and all(isinstance(key, tuple) for key in edges):
        return _triples([(*pair, rate) for pair, rate in edges.items()])
    if is_path(edges) or is_table or getattr(getattr(edges, "dtype", None), "names", None):
        return columns_of(edges, EDGE, "edges")
    if hasattr(edges, "tocoo") or getattr(edges, "ndim", 0) > 1:
        return _array(edges)
    if not np.iterable(edges) or isinstance(edges, bytes) or hasattr(edges, "read"):
        raise ValueError(f"edges must be {_FORMS}, got {edges!r:.80}. Give a file by its path.")
    rows = list(edges)
    is_square = len(rows) == 3 and all(isinstance(x, list) and len(x) == 3 for x in rows)
    are_numbers = is_square and all(isinstance(x, int | float) for row in rows for x in row)
    # Only a matrix has the rate 0 all along its diagonal.
    return _array(np.array(rows)) if are_numbers and not np.diagonal(rows).any() else _triples(rows)


def _is_labelled_matrix(table: Any) -> bool:
    """The names of its rows are its index, or its first column."""
    if (rows := getattr(table, "index", None)) is None or not table.size:
        return False
    is_indexed = set(map(str, rows[:99])) == set(map(str, table.columns)) and (
        not _counts_rows(rows) or (table.to_numpy().diagonal() == 0).all()
    )
    return is_indexed or heads_matrix(table.columns, table.iloc[:99, 0])


def _place(row: int) -> str:
    return f"edges[{row}]"


def _triples(rows: list[Any]) -> Columns:
    def is_triple(row: Any) -> bool:
        is_row = np.iterable(row) and hasattr(row, "__getitem__")
        return is_row and not isinstance(row, str | Mapping) and len(row) == 3

    if not (set(map(type, rows)) <= {tuple, list} and set(map(len, rows)) <= {3}):
        for k, row in enumerate(rows):
            if not is_triple(row):
                raise ValueError(f"{_place(k)} is {row!r:.80}; give a triple (from, to, rate).")
        rows = [tuple(row) for row in rows]
    *ends, rates = (list(map(operator.itemgetter(k), rows)) for k in range(3))
    return Columns(ends, as_numbers(rates, "rate", _place), _place)


def _array(edges: Any) -> Columns:
    if hasattr(edges, "tocoo") or edges.shape[1:] != (3,):
        raise ValueError(
            f"edges is a matrix of shape {edges.shape}; give rows of (from, to, rate), or pass a "
            "square matrix to Network(rates)."
        )
    if known(edges) is None:
        raise ValueError(
            "the ends of edges cannot be traced; give triples in which only the rate is, as "
            "zip(sources, targets, rates)."
        )
    rows = checks.real_array("edges", edges) if np.ma.is_masked(edges) else np.asarray(edges)
    ends = rows[:, :2]
    if ends.dtype.kind == "f":
        for row in np.flatnonzero(~((ends == np.round(ends)) & (abs(ends) < 2**53)).all(1))[:1]:
            raise ValueError(
                f"{_place(row)} is {rows[row].tolist()}, whose first two entries are not the "
                "numbers of nodes; give rows of (from, to, rate), or a matrix to Network(rates)."
            )
        ends = ends.astype(np.int64)
    if len(rows) == 3 and (rows.diagonal() == 0).all():
        warnings.warn(
            "edges is square with a diagonal of 0, and was read as three edges. Confirm it with a "
            "list of tuples, or pass a matrix to Network(rates).",
            stacklevel=5,
        )
    return Columns(list(ends.T), as_numbers(rows[:, 2], "rate", _place), _place)


def _graph_edges(graph: Any) -> Columns:
    default = _defaults(graph, "edge")
    rows = [(source, target, default | data) for source, target, data in graph.edges(data=True)]
    key = next((key for key in ("rate", "weight") if any(key in row[2] for row in rows)), None)
    if rows and key is None:
        raise ValueError(
            "the graph's edges have no attribute 'rate' or 'weight'; give them one, as with "
            "networkx.set_edge_attributes(graph, 0.1, 'rate')."
        )

    def place(row: int) -> str:
        return f"the graph's edge {rows[row][:2]!r}"

    ends = [[row[k] for row in rows] for k in range(2)]
    return Columns(ends, as_numbers([row[2].get(key) for row in rows], str(key), place), place)


def _defaults(graph: Any, kind: str) -> dict[str, Any]:
    """NetworkX keeps those of a GraphML file apart from the edges and nodes."""
    return dict(getattr(graph, "graph", {}).get(f"{kind}_default", {}))


def _graph_nodes(graph: Any) -> list[Any]:
    return each_once(Named(list(graph.nodes), None, lambda k: f"the graph's node {k}")).names


def _named_sizes(sizes: Any, nodes: Sequence[Any], graph: Any) -> Named | None:
    """None if they are one number, or are in the order of the nodes."""

    def by_name(names: Any, values: Any, where: str = "sizes") -> Named:
        keys = list(names)

        def place(row: int) -> str:
            return f"{where}[{keys[row]!r}]"

        return each_once(Named(keys, as_numbers(values, "size", place), place))

    attribute = {}
    if graph and isinstance(sizes, str):
        attribute = dict(graph.nodes(data=sizes, default=_defaults(graph, "node").get(sizes)))
    if any(value is not None for value in attribute.values()):
        named = by_name(attribute, attribute.values(), "graph.nodes")
    elif attribute and "." not in sizes and "/" not in sizes:
        raise ValueError(f"sizes is {sizes!r}, but no node of the graph has that attribute.")
    elif is_path(sizes) or hasattr(sizes, "columns"):
        named = named_values(sizes, SIZE, "sizes", nodes)
    elif isinstance(sizes, Mapping):
        named = by_name(sizes, sizes.values())
    elif hasattr(sizes, "to_numpy") and hasattr(sizes, "index") and not _counts_rows(sizes.index):
        named = by_name(sizes.index, sizes.to_numpy())
    else:
        return None
    values = np.asarray(known(named.values, np.ones(0)))
    for row in np.flatnonzero(~((values > 0) & (values < np.inf)))[:1]:
        what = "missing" if np.isnan(values[row]) else f"{values[row]:g}"
        raise ValueError(
            f"the size of the node {named.names[row]!r} ({named.place(row)}) is {what}; it must be "
            "greater than 0. Leave out a node that holds nothing."
        )
    return named


def _counts_rows(index: Any) -> bool:
    return labels_of(index) == range(len(index))


def _default_order(names: list[Any], sizes: Any) -> list[Any]:
    """Numbered nodes are sorted, so that entry k of an array belongs to the node k."""
    if not names or not all(isinstance(name, int | np.integer) for name in names):
        return names
    count = len(sizes) if np.ndim(sizes) == 1 else 0
    return list(range(count)) if min(names) == 0 and max(names) < count else sorted(names)


def _warn_of_spellings(names: list[Any], ends: Ends, place: Callable[[int], str]) -> None:
    """With no list of the nodes to check against, a slip in a file would make a new one."""
    seen: dict[str, int] = {}
    for node, name in enumerate(map(str, names)):
        plain = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
        if (other := seen.setdefault(plain, node)) != node and len(plain) > 2:
            row = int(np.argmax((ends == node).any(axis=1)))
            warnings.warn(
                f"{place(row)}: {name!r} and {names[other]!r} are taken as two nodes. Spell them "
                "alike if they are one, or list both in sizes.",
                stacklevel=4,
            )
            return


def _warn_of_repeats(ends: Ends, names: list[Any], place: Callable[[int], str]) -> None:
    """A further column, such as the year, may tell apart rows that must not be added."""
    codes = ends[:, 0].astype(np.int64) * len(names) + ends[:, 1]
    is_repeated = np.ones(len(codes), bool)
    is_repeated[np.unique(codes, return_index=True)[1]] = False
    for row in np.flatnonzero(is_repeated)[:1]:
        source, target = (names[end] for end in ends[row])
        warnings.warn(
            f"{place(row)} repeats the edge from {source!r} to {target!r}, and their rates were "
            "added. If another column tells them apart, such as a year, keep the rows of one; to "
            "confirm the sum, drop the other columns.",
            stacklevel=4,
        )


def _check_one_way_each(ends: Ends, names: list[Any], place: Callable[[int], str]) -> None:
    """A list of both directions would be doubled, and a list of two roads must be."""
    there, back = (ends[:, k].astype(np.int64) * len(names) + ends[:, 1 - k] for k in range(2))
    for row in np.flatnonzero(np.isin(there, back) & (there != back))[:1]:
        source, target = (names[end] for end in ends[row])
        other = int(np.argmax(back == there[row]))
        raise ValueError(
            f"the edges are undirected, but go from {source!r} to {target!r} ({place(row)}) and "
            f"also back ({place(other)}). Read them as directed if each direction has its own row, "
            "or else list each pair one way only."
        )
