"""A network drawn as a graph, whose nodes are coloured by a value."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap
from matplotlib.patheffects import withStroke
from scipy import sparse

from .._coefficients.by_node import NodeNames, places_among
from .._core import checks
from .._problems.headings import Role
from .._problems.node_files import is_path
from .._problems.node_tables import named_values
from .graph_layout import Places, laid_out
from .panels import literal

MOST_LABELS = 30
_MOST_EDGES = 3000
_AXES = Role("x", ("lon long longitude lng easting",)), Role("y", ("lat latitude northing",))


class Graph:
    """The nodes and edges that a result stores, placed in the plane."""

    def __init__(self, result: xarray.Dataset, positions: Any) -> None:
        self._names = tuple(result["node"].values.tolist())
        self._sizes, self._rates = np.asarray(result["cells"], float), _stored_rates(result)
        self._places = (
            laid_out(self._rates) if positions is None else checked_places(positions, self._names)
        )

    def draw(
        self, ax: Axes, values: np.ndarray, limits: tuple[Any, Any], label: str, colours: Colormap
    ) -> Callable[[np.ndarray], Any]:
        """Return a function that replaces the values."""
        count, shares = len(self._names), self._sizes / self._sizes.max()
        # In square points. No node is too small to show its colour, or hidden by a larger one.
        areas = np.maximum(shares * min(450, 4000 / shares.sum()), np.clip(3000 / count, 1.5, 14))
        order = np.argsort(-areas, kind="stable")
        self._draw_edges(ax)
        dots = ax.scatter(
            self._places[order, 0],
            self._places[order, 1],
            s=areas[order],
            c=values[order],
            cmap=colours,
            vmin=limits[0],
            vmax=limits[1],
            edgecolors="0.25",
            linewidths=0.5 * (count <= 500),
            plotnonfinite=True,
            rasterized=count > 2000,
            clip_on=False,
            zorder=3,
        )
        for node in range(count) if count <= MOST_LABELS else ():
            ax.annotate(
                literal(self._names[node]),
                self._places[node],
                (0, 2 + np.sqrt(areas[node]) / 2),
                textcoords="offset points",
                ha="center",
                va="bottom",
                fontsize="small",
                path_effects=[withStroke(linewidth=2, foreground="white")],
                zorder=4,
            )
        ax.margins(0.13 if count <= MOST_LABELS else 0.04)
        ax.set_aspect("equal", adjustable="datalim")
        ax.set(xticks=[], yticks=[], frame_on=False)
        ax.figure.colorbar(dots, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)
        return lambda new: dots.set_array(new[order])

    def _draw_edges(self, ax: Axes) -> None:
        """One line for each pair, wider for a higher rate, with an arrow if it goes one way."""
        pairs = sparse.coo_array(sparse.triu(self._rates.maximum(self._rates.T)))
        if not pairs.nnz:
            return
        shown = np.argsort(-pairs.data, kind="stable")[:_MOST_EDGES]
        if len(shown) < pairs.nnz:
            ax.set_xlabel(f"the strongest {len(shown):,} of {pairs.nnz:,} links", fontsize="small")
        low, high = pairs.row[shown], pairs.col[shown]
        goes_up, goes_down = (self._rates[ends] > 0 for ends in ((low, high), (high, low)))
        starts, ends = (self._places[np.where(goes_up, *x)] for x in ((low, high), (high, low)))
        scale = np.clip(6 / np.sqrt(len(shown)), 0.25, 1)
        widths = scale * (0.5 + 1.8 * np.sqrt(pairs.data[shown] / pairs.data.max()))
        lines = list(np.stack([starts, ends], axis=1))
        ax.add_collection(LineCollection(lines, linewidths=widths, colors="0.7", zorder=1))
        gaps = np.hypot(*(ends - starts).T)
        if (is_one_way := (goes_up != goes_down) & (gaps > 0)).any():
            # Heads alone, half way along, where no node covers them.
            ax.quiver(
                *((starts + ends)[is_one_way] / 2).T,
                *((ends - starts)[is_one_way].T / gaps[is_one_way]),
                angles="xy",
                pivot="middle",
                units="inches",
                scale_units="inches",
                scale=1 / (0.13 * scale),
                width=0.026 * scale,
                headwidth=4,
                color="0.35",
                zorder=2,
            )


def graph_of(result: xarray.Dataset, positions: Any = None) -> Graph | None:
    """None for a result on a grid."""
    if "node" in result.dims:
        return Graph(result, positions)
    if positions is not None:
        raise ValueError("positions is for the nodes of a network; leave it out on a grid.")
    return None


def _stored_rates(result: xarray.Dataset) -> sparse.csr_array:
    """A network that was traced is not stored, and is drawn without its edges."""
    record, count = json.loads(result.attrs["settings"])["network"], result.sizes["node"]
    if record is None:
        return sparse.csr_array((count, count))
    sources, targets, rates = (result[name].values for name in record["arrays"][:3])
    if rates.ndim == 2:
        sources, targets = np.nonzero(rates)
        rates = rates[sources, targets]
    kept = (sources != targets) & (rates > 0)
    return sparse.csr_array(
        (rates[kept].astype(float), (sources[kept], targets[kept])), (count, count)
    )


def checked_places(positions: Any, names: NodeNames) -> Places:
    """From pairs in order or by name, or a table or file of name, x and y. Others may be listed."""
    keys: Any = None
    if hasattr(positions, "columns") and len(positions.columns) == 2:  # named by its index
        positions = positions.rename_axis("node").reset_index()
    if is_path(positions) or hasattr(positions, "columns"):
        columns = [named_values(positions, role, "positions") for role in _AXES]
        keys, positions = columns[0].names, np.transpose([column.values for column in columns])
    elif isinstance(positions, Mapping):
        keys, positions = list(positions), list(positions.values())
    places = checks.real_array("positions", positions)
    if keys is not None:
        places = places[
            places_among(names, keys, lambda k: f"positions leaves out the node {names[k]!r}")
        ]
    if places.shape != (len(names), 2) or not np.isfinite(places).all():
        raise ValueError(
            f"positions must give a finite (x, y) for each of the {len(names):,} nodes, in their "
            "order or by name."
        )
    return places
