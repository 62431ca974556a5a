"""Pictures of a network's values by node: a curve, a row or a dot for each."""

from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from .._coefficients.by_node import positions_of
from .graphs import MOST_LABELS
from .panels import FEW, Choice, Panels, literal, name_of, titled
from .quantiles import check_coverage, distinct_times, mean_and_band

_MOST_NAMED, _MOST_GREY = 10, 300


def plot_nodes(
    solution: xarray.Dataset,
    nodes: Any,
    path: int | None,
    coverage: float,
    ax: Axes | None,
    species: Choice,
) -> Figure:
    chosen = _chosen(solution, nodes)
    check_coverage(coverage)
    if path is not None:
        solution = solution.isel(sample=[path])
    return Panels(solution, species).drawn(
        ax, lambda view, ax: draw_nodes(view, ax, chosen, coverage, path)
    )


def draw_nodes(
    solution: xarray.Dataset,
    ax: Axes,
    chosen: list[int] | None = None,
    coverage: float = 0.9,
    path: int | None = None,
) -> None:
    (ts, distinct), us = distinct_times(solution, "a curve"), solution.u.data
    with np.errstate(invalid="ignore"):
        mean = us.mean(axis=0, dtype=np.float64)[distinct]
    named, colours = _draw_curves(ax, solution, ts, mean, chosen)
    if len(us) > 1:
        _, low, high = mean_and_band(us[..., named][:, distinct], coverage)
        _draw_bands(ax, ts, low, high, colours)
    title = f"mean of {len(us):,} paths, central {coverage:.0%}"
    ax.set_title(titled(solution, title if len(us) > 1 else f"path {path or 0}"))
    ax.set_ylabel(name_of(solution))


def plot_estimated_nodes(
    estimate: xarray.Dataset, nodes: Any, ax: Axes | None, species: Choice
) -> Figure:
    chosen = _chosen(estimate, nodes)
    if "mean" not in estimate or "node" not in estimate["mean"].dims:
        raise ValueError("this estimate is not a field; let fn return one value for each node.")
    ts, distinct = distinct_times(estimate, "a curve")

    def draw_one(view: xarray.Dataset, ax: Axes) -> None:
        mean, stderr = (view[name].values[distinct] for name in ("mean", "stderr"))
        named, colours = _draw_curves(ax, view, ts, mean, chosen)
        _draw_bands(ax, ts, (mean - 2 * stderr)[:, named], (mean + 2 * stderr)[:, named], colours)
        ax.set(ylabel="mean", title=titled(view, "mean ± 2 standard errors"))

    return Panels(estimate[["mean", "stderr", "cells"]], species).drawn(ax, draw_one)


def _chosen(result: xarray.Dataset, nodes: Any) -> list[int] | None:
    """Also checks, before a figure is opened, that there are curves to draw."""
    if "node" not in result.dims:
        raise ValueError("this picture is for a network; use plot_field.")
    distinct_times(result, "a picture of curves by node")
    if nodes is None:
        return None
    asked = list(nodes) if np.iterable(nodes) and not isinstance(nodes, str) else [nodes]
    if not asked:
        raise ValueError("nodes is empty; give a name or a list of names.")
    return positions_of(asked, tuple(result["node"].values.tolist()), "nodes").tolist()


def _draw_curves(
    ax: Axes, view: xarray.Dataset, ts: np.ndarray, mean: np.ndarray, chosen: list[int] | None
) -> tuple[list[int], list[Any]]:
    """The nodes that the legend names, and their colours."""
    names, heading = view["node"].values, None
    if chosen is None and len(names) > _MOST_NAMED:
        levels, sizes = np.nan_to_num(mean.mean(axis=0)), view["cells"].values
        if np.ptp(sizes):  # then every species and picture names the same nodes
            chosen, rule = np.argsort(-sizes, kind="stable")[:FEW].tolist(), "the largest"
        else:
            chosen, rule = _across(levels, FEW), "high to low"
        heading = f"{len(chosen)} of {len(names):,},\n{rule}"
        # By rank they show where most nodes lie, and by level the few that stand out.
        step = -(-len(names) // _MOST_GREY)
        grey = {*np.argsort(levels, kind="stable")[::step].tolist(), *_across(levels, 50)}
        curves = [np.c_[ts, mean[:, node]] for node in sorted(grey)]
        ax.add_collection(LineCollection(curves, colors="0.8", linewidths=0.5, zorder=0))
    named = list(range(len(names))) if chosen is None else chosen
    lines = [ax.plot(ts, mean[:, node])[0] for node in named]
    ax.legend(
        lines,
        [literal(names[node]) for node in named],
        title=heading,
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        handlelength=1,
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    ax.set_xlabel("t")
    ax.margins(x=0)
    return named, [line.get_color() for line in lines]


def _across(levels: np.ndarray, count: int) -> list[int]:
    """The nodes nearest to some equally spaced levels, from the highest down."""
    wanted = np.linspace(levels.max(), levels.min(), count)
    return list(dict.fromkeys(int(abs(levels - level).argmin()) for level in wanted))


def _draw_bands(
    ax: Axes, ts: np.ndarray, low: np.ndarray, high: np.ndarray, colours: list[Any]
) -> None:
    for k, colour in enumerate(colours):
        ax.fill_between(ts, low[:, k], high[:, k], color=colour, alpha=0.15, linewidth=0)


def name_the_rows(ax: Axes, names: np.ndarray) -> None:
    """Node k lies at the height k, with the first at the top."""

    def name(height: float, _: int) -> str:
        return literal(names[round(height)]) if 0 <= round(height) < len(names) else ""

    if len(names) <= MOST_LABELS:
        ax.set_yticks(range(len(names)))
    else:
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(FuncFormatter(name))
    ax.tick_params("y", labelsize="x-small" if 15 < len(names) <= MOST_LABELS else "medium")
    ax.set(ylabel="", ylim=(len(names) - 0.5, -0.5))


def draw_ranges(solution: xarray.Dataset, time: int, coverage: float, ax: Axes) -> None:
    """Each node's mean and band. Too many to name are sorted, and make a curve."""
    mean, low, high = mean_and_band(np.asarray(solution.u[:, time], np.float64), coverage)
    rows, band = np.arange(len(mean)), f"central {coverage:.0%}"
    if len(rows) <= MOST_LABELS:
        ax.hlines(rows, low, high, alpha=0.35, linewidth=5, label=band)
        ax.plot(mean, rows, "o", markersize=5, label="mean")
        name_the_rows(ax, solution["node"].values)
        ax.set_xlabel(name_of(solution))
    else:
        order = np.argsort(-mean, kind="stable")
        ax.fill_between(rows, low[order], high[order], alpha=0.25, linewidth=0, label=band)
        ax.plot(rows, mean[order], label="mean")
        ax.set(xlabel="nodes, from the highest mean", ylabel=name_of(solution))
        ax.margins(x=0)
    ax.legend(frameon=False, loc="best" if len(rows) <= MOST_LABELS else "upper right")
