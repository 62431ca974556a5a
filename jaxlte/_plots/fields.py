"""Pictures of fields in any dimension. x runs to the right and y upwards."""

from collections.abc import Callable
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from .._maps.grid import COORDINATES
from .graphs import Graph, graph_of
from .nodes import draw_nodes
from .panels import Choice, Panels, bounds_of, name_of, subject_of, titled
from .paths import checked_index

Cut = dict[str, float]
_OUTSIDE = "0.8"


def sliced(values: xarray.DataArray, cut: Cut) -> tuple[xarray.DataArray, str]:
    """At most two axes of space, and words for where the third was cut."""
    if "node" in values.dims:
        if cut:
            raise ValueError(f"cannot cut at {', '.join(cut)}: a network has no axes.")
        return values, ""
    space = [name for name in COORDINATES if name in values.dims]
    if len(space) == 3 and not cut:
        cut = {"z": float(values.z[values.sizes["z"] // 2])}
    if not set(cut) < set(space):
        raise ValueError(
            f"cannot cut at {', '.join(cut)}: the axes here are "
            f"{', '.join(space)}, and one must be left."
        )
    for name, place in cut.items():
        axis = values[name].values
        if not 0 <= place <= 2 * axis[-1] - axis[-2]:
            raise ValueError(f"{name} is {place:g}; give a value from 0 to {axis[-1]:g}.")
        values = values.isel({name: int(np.abs(axis - place).argmin())})
    return values, "".join(f", {name} = {float(values[name]):.3g}" for name in cut)


def colour_range(solution: xarray.Dataset, values: xarray.DataArray) -> tuple[float, float]:
    """The model's bounds where they are finite, and else the values' own range."""
    finite = values.values[np.isfinite(values.values)]
    extremes = (finite.min(), finite.max()) if finite.size else (0, 1)
    low, high = (
        bound if np.isfinite(bound) else end
        for bound, end in zip(bounds_of(solution), extremes, strict=True)
    )
    return float(low), float(high if high > low else low + 1)


def _colour_map(name: str | None, limits: tuple[Any, Any]) -> Colormap:
    name = name or ("RdBu_r" if limits[0] == -limits[1] else "viridis")
    return mpl.colormaps[name].with_extremes(bad=_OUTSIDE)


def draw(
    ax: Axes,
    field: xarray.DataArray,
    limits: tuple[Any, Any],
    label: str,
    graph: Graph | None,
    colours: str | None = None,
) -> Callable[[np.ndarray], Any]:
    """Draw a line, an image or a graph, and return a function that replaces its values."""
    if graph is not None:
        return graph.draw(ax, field.values, limits, label, _colour_map(colours, limits))
    if field.ndim == 1:
        (line,) = ax.plot(field[field.dims[0]], field)
        margin = 0.03 * (limits[1] - limits[0]) if None not in limits else 0
        ax.set(
            xlabel=field.dims[0],
            ylabel=label,
            ylim=(limits[0] - margin, limits[1] + margin) if margin else limits,
        )
        ax.margins(x=0)
        return line.set_ydata
    across, up = (field[name].values for name in field.dims)
    edges = [
        end for x in (across, up) for end in (x[0] - (x[1] - x[0]) / 2, x[-1] + (x[1] - x[0]) / 2)
    ]
    shape = (edges[3] - edges[2]) / (edges[1] - edges[0])
    image = ax.imshow(
        field.values.T,
        _colour_map(colours, limits),
        vmin=limits[0],
        vmax=limits[1],
        origin="lower",
        extent=(edges[0], edges[1], edges[2], edges[3]),
        aspect="equal" if 1 / 6 < shape < 6 else "auto",
        interpolation="nearest",
    )
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)
    ax.set(xlabel=field.dims[0], ylabel=field.dims[1])
    return lambda values: image.set_data(values.T)


def plot_field(
    solution: xarray.Dataset,
    path: int,
    time: int,
    ax: Axes | None,
    cut: Cut,
    species: Choice,
    positions: Any,
) -> Figure:
    path, time = (
        checked_index("path", path, len(solution.u)),
        checked_index("time", time, len(solution.t)),
    )
    _check_cut(solution, cut)
    graph = graph_of(solution, positions)
    return Panels(solution, species).drawn(
        ax, lambda view, ax: _draw_field(view, path, time, ax, cut, graph)
    )


def _check_cut(result: xarray.Dataset, cut: Cut) -> None:
    """Before a figure is opened, which a notebook would show empty."""
    sliced(result["cells"], cut)


def _draw_field(
    solution: xarray.Dataset, path: int, time: int, ax: Axes, cut: Cut, graph: Graph | None
) -> None:
    field, where = sliced(solution.u[path, time], cut)
    draw(ax, field, colour_range(solution, field), name_of(solution), graph)
    ax.set_title(f"{subject_of(solution)}, path {path}, t = {float(field.t):.4g}{where}")


def plot_mean(
    solution: xarray.Dataset, time: int, cut: Cut, species: Choice, positions: Any
) -> Figure:
    time, panels = checked_index("time", time, len(solution.t)), Panels(solution, species)
    _check_cut(solution, cut)
    graph = graph_of(solution, positions)
    figure, axes = panels.laid_out(2, (10, 3.8))
    for view, panel in zip(panels.views, axes, strict=True):
        _draw_mean(view, time, panel, cut, graph)
    return figure


def _draw_mean(
    solution: xarray.Dataset, time: int, axes: list[Axes], cut: Cut, graph: Graph | None
) -> None:
    (fields, where), name = sliced(solution.u[:, time], cut), name_of(solution)
    with np.errstate(invalid="ignore"):
        mean, spread = (
            f("sample", skipna=False) for f in (fields.astype(float).mean, fields.astype(float).std)
        )
    draw(axes[0], mean, colour_range(solution, mean), f"mean of {name}", graph)
    draw(axes[1], spread, (0, None), f"standard deviation of {name}", graph, "magma")
    title = f"mean of {len(fields):,} paths, t = {float(fields.t):.4g}{where}"
    axes[0].set_title(titled(solution, title))
    axes[1].set_title(titled(solution, "spread"))


def plot_estimate(
    estimate: xarray.Dataset, time: int, ax: Axes | None, cut: Cut, species: Choice, positions: Any
) -> Figure:
    if "mean" not in estimate or not {"x", "node"} & set(estimate["mean"].dims):
        raise ValueError("this estimate is not a field; let fn return one value for each node.")
    time = checked_index("time", time, len(estimate.t))
    inside = sliced(estimate["cells"], cut)[0] > 0
    graph = graph_of(estimate, positions)

    def draw_one(view: xarray.Dataset, ax: Axes) -> None:
        field, where = sliced(view["mean"][time], cut)
        draw(ax, field.where(inside), (None, None), "mean", graph, "viridis")
        title = f"{view.attrs['samples']:,} paths, t = {float(field.t):.4g}{where}"
        ax.set_title(titled(view, title))

    # The mean alone, which has no axis of species if fn returned one field.
    return Panels(estimate[["mean"]], species).drawn(ax, draw_one)


def plot_overview(solution: xarray.Dataset, species: Choice) -> Figure:
    """For a run in two or three dimensions: one field, and the ensemble if there is one."""
    count, panels = 3 if len(solution.u) > 1 else 1, Panels(solution, species)
    figure, axes = panels.laid_out(count, (1 + 4.4 * count, 3.9))
    for view, (first, *others) in zip(panels.views, axes, strict=True):
        _draw_field(view, 0, -1, first, {}, None)
        if others:
            _draw_mean(view, -1, others, {}, None)
    return figure


def plot_network_overview(
    path: xarray.Dataset, ensemble: xarray.Dataset, species: Choice, positions: Any
) -> Figure:
    """One path's curves by node, and at the end the graph of the mean, or one place's spread."""
    panels, graph = Panels(path, species), graph_of(ensemble, positions)
    figure, axes = panels.laid_out(2, (11, 3.9))
    for one, many, panel_axes in zip(
        panels.views, Panels(ensemble, species).views, axes, strict=True
    ):
        draw_nodes(one, panel_axes[0])
        with np.errstate(invalid="ignore"):
            mean = many.u[:, -1].astype(float).mean("sample", skipna=False)
        if mean.size == 1:
            _draw_spread(panel_axes[1], many.u.values[:, -1, 0], name_of(many))
        else:
            draw(panel_axes[1], mean, colour_range(many, mean), f"mean of {name_of(many)}", graph)
        panel_axes[1].set_title(titled(many, f"{len(many.u):,} paths, t = {float(mean.t):.4g}"))
    return figure


def _draw_spread(ax: Axes, values: np.ndarray, name: str) -> None:
    ax.hist(values[np.isfinite(values)].astype(float), bins=40)
    ax.set(xlabel=name, ylabel="paths")
