"""A network: nodes with sizes, and the rates at which individuals move between them."""

import functools
import hashlib
import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Int
from scipy import sparse

from .._coefficients.by_node import NodeNames, in_node_order, is_by_node
from .._core import checks
from .._core.ordered_sums import added_to, longest_run
from .._core.tracing import Numeric, known, namespace
from .._maps.gridded import changed
from .._maps.labels import labels_of
from .edge_lists import edge_list
from .headings import SIZE, end_named
from .node_files import heads_matrix, is_path
from .node_tables import matrix_in, named_values

Nodes = Int[np.ndarray, "edges"]


class Wiring:
    """The names of the nodes, and which are joined. It shapes a program, so it is never traced."""

    def __init__(self, names: NodeNames, sources: Nodes, targets: Nodes) -> None:
        self.names = names
        self.sources, self.targets = (np.array(x, np.int32) for x in (sources, targets))

    @functools.cached_property
    def digest(self) -> str:
        parts = repr(self.names).encode(), self.sources.tobytes(), self.targets.tobytes()
        return hashlib.sha256(b"|".join(parts)).hexdigest()[:32]

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Wiring) and self.digest == other.digest

    def __repr__(self) -> str:
        return f"{len(self.names):,} nodes"


class Network(eqx.Module):
    """Places between which individuals move, such as towns, islands or patches.

    Args:
        rates: a square matrix: dense, SciPy sparse, a table, or a CSV or Excel file. `rates[i, j]`
            is the rate at which each individual moves from node i to node j. The diagonal has no
            effect.
        sizes: one for all nodes, or one for each: in order, by name, or in a table or file. u is
            the amount for each unit of size, and white noise enters a node as 1 / √size.
        names: of the nodes. By default they are numbered from 0.
    """

    rates: Numeric  # the dense matrix, or else one number for each of `edges`
    sizes: Numeric
    wiring: Wiring = eqx.field(static=True)

    def __init__(self, rates: Any, sizes: Any = 1.0, names: Sequence[Any] | None = None) -> None:
        if hasattr(rates, "is_directed"):
            raise ValueError("rates is a graph; pass it to Network.from_edges.")
        if is_path(rates):
            rates = matrix_in(rates)
        if np.ma.is_masked(rates):
            rates = _without_masked(rates)
        if getattr(rates, "dims", None) is not None and rates.ndim == 2:
            rates = rates.to_pandas()
        if hasattr(rates, "columns"):
            rates, names = _from_table(rates, names)
        matrix = (
            sparse.coo_array(rates) if sparse.issparse(rates) else checks.real_array("rates", rates)
        )
        if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1]:
            raise ValueError(
                f"rates has shape {matrix.shape}; give a square matrix, or use Network.from_edges."
            )
        checked = _checked_names(
            range(matrix.shape[0]) if names is None else names, matrix.shape[0]
        )
        if sparse.issparse(matrix):
            _check_rates(matrix.data, matrix.row, matrix.col, checked)
            self.wiring, self.rates = _merged(checked, matrix.row, matrix.col, matrix.data)
        else:
            if known(matrix) is not None:
                at = np.nonzero(matrix)
                _check_rates(matrix[at], at[0], at[1], checked)
            self.wiring, self.rates = Wiring(checked, np.zeros(0), np.zeros(0)), matrix
        self.sizes = _checked_sizes(sizes, checked)

    @classmethod
    def single(cls, size: float = 1.0) -> "Network":
        """One well-mixed place."""
        return cls(np.zeros((1, 1)), size)

    @classmethod
    def from_edges(cls, edges: Any, sizes: Any = 1.0, directed: bool = True) -> "Network":
        """From triples (from, to, rate), a table or CSV file of them, or a NetworkX graph.

        The rates of a repeated edge add up, and an edge from a node to itself has no effect.

        Args:
            edges: a table's columns are found by names such as from, to and rate, or else are
                these three in order. A path may name them, as in "trips.csv:home,work,share", and
                so may that of sizes. A graph's edges need the attribute `rate` or `weight`.
            sizes: a number, an array, a dict, a Series, a table or CSV file of (name, size), or an
                attribute of a graph's nodes. Sizes by name set the order of the nodes, and may add
                some that have no edge. Else a graph keeps its order, numbered nodes are sorted,
                and others are in the order in which they first appear.
            directed: if False, and in an undirected graph, each edge goes both ways. A pair must
                then be listed one way only.
        """
        found = edge_list(edges, sizes, directed)
        sources, targets, rates = found.sources, found.targets, found.rates
        _check_rates(rates, sources, targets, found.names, found.place)
        if not found.is_directed:
            sources, targets = np.append(sources, targets), np.append(targets, sources)
            rates = namespace(rates).concatenate([rates, rates])
        names = _checked_names(found.names, len(found.names))
        return network_of(*_merged(names, sources, targets, rates), found.sizes)

    @property
    def names(self) -> NodeNames:
        return self.wiring.names

    @property
    def edges(self) -> list[tuple[Any, Any]]:
        """Each as (from, to). Unless `rates` is a dense matrix, they are in its order."""
        wiring = self.links()[0]
        return [
            (self.names[a], self.names[b])
            for a, b in zip(wiring.sources, wiring.targets, strict=True)
        ]

    def links(self) -> tuple[Wiring, Numeric]:
        """The edges with their rates. Any entry of a traced matrix may be one."""
        if self.rates.ndim == 1:
            return self.wiring, self.rates
        is_edge = (known(self.rates, np.ones(self.rates.shape)) != 0) & ~np.eye(
            len(self.names), dtype=bool
        )
        at = np.nonzero(np.asarray(is_edge))
        return Wiring(self.names, *at), self.rates[at]


def _without_masked(rates: np.ma.MaskedArray) -> np.ndarray:
    """As in SciPy's graphs, a masked entry is no edge. But it may stand for a rate unknown."""
    if any(len(set(at)) > 1 for at in np.argwhere(rates.mask & (rates.data != 0))):
        warnings.warn(
            "rates has masked entries, which were taken as no edge. Confirm it with "
            "rates.filled(0), or fill in their rates.",
            stacklevel=1,
        )
    return rates.filled(0)


def _from_table(table: Any, names: Sequence[Any] | None) -> tuple[Any, Any]:
    """The matrix, and the names. The rows are where edges start, unless the axes are named so."""
    import pandas as pd

    if table.shape[1] == len(table) + 1 and heads_matrix(table.columns, table.iloc[:, 0]):
        table = table.set_index(table.columns[0])
    if end_named(table.columns.name) == "from" or end_named(table.index.name) == "to":
        table = table.T
    rows, columns, counted = labels_of(table.index), labels_of(table.columns), range(len(table))
    if rows == columns == counted:
        return table, names
    are_names = not (isinstance(rows, range) or isinstance(columns, range))
    unmatched = sorted(set(map(str, rows)) ^ set(map(str, columns))) if are_names else []
    if len(rows) != len(columns) or unmatched:
        which = f", but {unmatched[0]!r} has only one" if unmatched else ", and no others"
        raise ValueError(
            f"rates must have a row and a column for every node{which}. Fill it up with zeros, or "
            "pass a list of edges to Network.from_edges. If pandas changed the names, pass the "
            "file's path."
        )

    def places(what: str, axis: Any, nodes: NodeNames) -> np.ndarray:
        return np.asarray(in_node_order(what, pd.Series(counted, axis), nodes), int)

    # An axis that only counts follows the other.
    by_rows = isinstance(columns, range) and rows != counted
    leading = table.index if by_rows else table.columns
    labels = _checked_names(leading, len(leading))
    order = labels if names is None else _checked_names(names, len(labels))
    at = places("rates", leading, order)
    axes = {"the index of rates": table.index, "the header of rates": table.columns}
    picks = (places(what, axis, labels)[at] for what, axis in axes.items())
    return checks.real_array("rates", table)[np.ix_(*picks)], order


def network_of(wiring: Wiring, rates: Numeric, sizes: Any) -> Network:
    """From parts that are in order already."""
    sizes = _checked_sizes(sizes, wiring.names)
    return changed(object.__new__(Network), wiring=wiring, rates=rates, sizes=sizes)


def total_by(nodes: Nodes, values: Numeric, count: int) -> Numeric:
    """The sum of the edges' values at each node."""
    if (xp := namespace(values)) is np:
        return np.bincount(nodes, values, count).astype(float)
    order = np.argsort(nodes, kind="stable")
    return added_to(xp.zeros(count, values.dtype), nodes[order], values[order], longest_run(nodes))


def _merged(
    names: NodeNames, sources: Nodes, targets: Nodes, rates: Numeric
) -> tuple[Wiring, Numeric]:
    """Without loops, and with each edge once, in the order of their first appearance."""
    kept = np.flatnonzero(sources != targets)
    codes = sources[kept].astype(np.int64) * len(names) + targets[kept]
    _, first, same = np.unique(codes, return_index=True, return_inverse=True)
    order = np.argsort(first)
    total = total_by(same, checks.real_array("rates", rates)[kept], len(first))
    return Wiring(names, sources[kept[first[order]]], targets[kept[first[order]]]), total[order]


def _checked_names(given: Any, count: int) -> NodeNames:
    """Whole numbers stay so, and anything else becomes text."""
    listed = list(given)
    are_numbers = all(isinstance(name, int | np.integer) for name in listed)
    names: Any = tuple(map(int if are_numbers else str, listed))
    if isinstance(given, str) or len(names) != count:
        raise ValueError(f"names must list the {count} nodes, got {given!r:.80}.")
    if len(set(names)) < count:
        values, counts = np.unique(names, return_counts=True)
        raise ValueError(
            f"names has {values[counts.argmax()].item()!r} twice; give each node its own."
        )
    return names


def _check_rates(
    rates: Numeric, sources: Nodes, targets: Nodes, names: Any, place: Any = None
) -> None:
    values = np.asarray(known(rates, np.zeros(0)))
    for edge in np.flatnonzero(~((values >= 0) & (values < np.inf)))[:1]:
        source, target = names[sources[edge]], names[targets[edge]]
        what = "missing (NaN)" if np.isnan(values[edge]) else f"{values[edge]:g}"
        remedy = (
            "Set the diagonal to 0." if source == target else "Give a finite rate of at least 0."
        )
        where = f" ({place(edge)})" if place else ""
        raise ValueError(f"the rate from {source!r} to {target!r}{where} is {what}. {remedy}")


def _checked_sizes(given: Any, names: NodeNames) -> Numeric:
    if is_path(given) or hasattr(given, "columns"):
        named = named_values(given, SIZE, "sizes", names)
        given = dict(zip(named.names, named.values, strict=True))
    if not is_by_node(given):
        given = checks.number("sizes", given, minimum=0, strict=True)
        return given * np.ones(len(names), given.dtype)
    sizes = in_node_order("sizes", given, names)
    values = np.asarray(known(sizes, np.ones(1)))
    for node in np.flatnonzero(~((values > 0) & (values < np.inf)))[:1]:
        raise ValueError(
            f"the size of the node {names[node]!r} is {values[node]:g}; it must be greater than 0. "
            "Leave out a node that holds nothing."
        )
    return sizes
