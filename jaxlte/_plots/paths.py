"""Pictures of sample paths."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from .._core.atomic import PathLike, check_writable, replacing
from .nodes import draw_ranges, name_the_rows
from .panels import (
    FEW,
    MOST,
    Choice,
    Panels,
    bounds_of,
    canvas,
    chosen_rows,
    literal,
    name_of,
    names_in,
    subject_of,
    titled,
)
from .quantiles import check_coverage, distinct_times, mean_and_band


def check_picture_path(path: PathLike) -> str:
    """The picture's format, if it can be written."""
    kind = check_writable(path).suffix.lstrip(".").lower()
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"cannot tell the picture format of {path}; end it in .png, .pdf or .svg.")
    return kind


def save_figure(figure: Figure, path: PathLike) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, format=check_picture_path(Path(path)), dpi=130)
    plt.close(figure)


def checked_index(name: str, index: int, size: int) -> int:
    if not -size <= index < size:
        raise ValueError(f"{name} is {index}, but there are {size}; count from 0.")
    return index % size


def _require_line(solution: xarray.Dataset, remedy: str) -> None:
    if "y" in solution.u.dims:
        raise ValueError(f"this picture is for one dimension; use {remedy}.")


def plot_path(solution: xarray.Dataset, path: int, ax: Axes | None, species: Choice) -> Figure:
    _require_line(solution, "animate or plot_field")
    path = checked_index("path", path, len(solution.u))
    distinct_times(solution, "a space-time picture")
    return Panels(solution, species).drawn(ax, lambda view, ax: _draw_path(view, path, ax))


def _draw_path(solution: xarray.Dataset, path: int, ax: Axes) -> None:
    ts, distinct = np.unique(np.asarray(solution.t), return_index=True)
    lower, upper = (bound if np.isfinite(bound) else None for bound in bounds_of(solution))
    is_network = "node" in solution.dims
    xs = np.arange(solution.sizes["node"]) if is_network else np.asarray(solution.x)
    mesh = ax.pcolormesh(
        ts,
        xs,
        np.asarray(solution.u[path])[distinct].T,
        cmap=plt.get_cmap("viridis" if None in (lower, upper) else "RdBu_r").with_extremes(
            bad="0.8"
        ),
        vmin=lower,
        vmax=upper,
        rasterized=True,
    )
    ax.figure.colorbar(mesh, ax=ax, label=name_of(solution))
    ax.set(xlabel="t", ylabel="x", title=f"{subject_of(solution)}, path {path}")
    ax.set_xlim(ts[0], ts[-1])
    if is_network:
        name_the_rows(ax, solution["node"].values)
    else:
        ax.set_ylim(xs[0], xs[-1])


def plot_band(
    solution: xarray.Dataset, time: int, coverage: float, ax: Axes | None, species: Choice
) -> Figure:
    _require_line(solution, "plot_mean")
    time = checked_index("time", time, len(solution.t))
    check_coverage(coverage)
    return Panels(solution, species).drawn(
        ax, lambda view, ax: _draw_band(view, time, coverage, ax)
    )


def _draw_band(solution: xarray.Dataset, time: int, coverage: float, ax: Axes) -> None:
    title = f"{len(solution.u):,} paths at t = {float(solution.t[time]):.4g}"
    ax.set_title(titled(solution, title))
    if "node" in solution.dims:
        draw_ranges(solution, time, coverage, ax)
        return
    xs, us = np.asarray(solution.x), np.asarray(solution.u[:, time], np.float64)
    mean, low, high = mean_and_band(us, coverage)
    ax.fill_between(xs, low, high, alpha=0.25, linewidth=0, label=f"central {coverage:.0%}")
    ax.plot(xs, mean, label="mean")
    for bound in filter(np.isfinite, bounds_of(solution)):
        ax.axhline(bound, color="0.4", linestyle=":", linewidth=1)
    ax.set(xlabel="x", ylabel=name_of(solution))
    ax.margins(x=0)
    ax.legend(frameon=False, borderaxespad=1.5)


def plot_totals(
    solution: xarray.Dataset, coverage: float, ax: Axes | None, species: Choice
) -> Figure:
    ts, distinct = distinct_times(solution, "a picture of totals")
    check_coverage(coverage)
    names = names_in(solution)
    rows = chosen_rows(names, species) or [0]
    totals = _totals(solution)[:, distinct]
    mean, low, high = mean_and_band(totals, coverage)
    figure, ax = canvas(ax)
    heading = None
    if species is None and len(rows) > MOST:
        ax.plot(ts, mean, color="0.8", linewidth=0.5, zorder=0)
        rows = np.argsort(-mean[-1], kind="stable")[:FEW].tolist()
        heading = f"largest {FEW}\nof {len(names):,}"
    lines = [ax.plot(ts, mean[:, row])[0] for row in rows]
    for row, line in zip(rows, lines, strict=True):
        colour = line.get_color()
        ax.fill_between(ts, low[:, row], high[:, row], color=colour, alpha=0.25, linewidth=0)
    title = f"mean of {len(totals):,} paths, and the central {coverage:.0%}"
    ax.set(xlabel="t", ylabel="total" if names else "total of u")
    ax.set_title(title if len(totals) > 1 else "one path")
    ax.margins(x=0)
    if names:
        labels = [literal(names[row]) for row in rows]
        ax.legend(
            lines, labels, title=heading, frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
        )
    return figure


def _totals(solution: xarray.Dataset) -> np.ndarray:
    """`(samples, times, species)`. Path by path, since a mapped result may exceed memory."""
    cells = np.asarray(solution.cells, np.float64).ravel()
    inside, shape = cells > 0, (len(solution.t), -1, cells.size)
    with np.errstate(invalid="ignore"):
        return np.array([us.reshape(shape)[..., inside] @ cells[inside] for us in solution.u.data])


def plot_overview(path: xarray.Dataset, ensemble: xarray.Dataset, species: Choice) -> Figure:
    panels = Panels(path, species)
    figure, axes = panels.laid_out(2, (10, 3.6))
    for one, many, panel_axes in zip(
        panels.views, Panels(ensemble, species).views, axes, strict=True
    ):
        _draw_path(one, 0, panel_axes[0])
        _draw_band(many, -1, 0.9, panel_axes[1])
    return figure


def plot_survival(
    ts: np.ndarray,
    shares: np.ndarray,
    band: tuple[np.ndarray, np.ndarray],
    paths: int,
    ax: Axes | None,
) -> Figure:
    figure, ax = canvas(ax)
    ax.fill_between(ts, *band, step="post", alpha=0.25, linewidth=0, label="95% band")
    ax.step(ts, shares, where="post", label=f"{paths:,} paths")
    ax.set(xlabel="t", ylabel="share that has not met the condition", ylim=(0, 1.02))
    ax.set_title(f"{shares[-1]:.1%} are left at t = {ts[-1]:.4g}")
    ax.margins(x=0)
    ax.legend(frameon=False)
    return figure
