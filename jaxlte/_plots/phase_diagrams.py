"""Pictures of a scan: curves with bands, and heat maps."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from .._formulas.formula import suggestion
from .panels import MOST, canvas, literal

At = Mapping[str, Any] | None
_MOST_IN_A_LEGEND = 8


class _View:
    """One number that `fn` returned, as `mean` and `stderr` over the axes that are left."""

    def __init__(self, data: xarray.Dataset, label: str) -> None:
        self.data, self.label = data, literal(label)

    @property
    def names(self) -> list[str]:
        """Of what varies. A table has several along its one axis."""
        data, is_row = self.data, lambda x: x.dims == ("point",) and np.ptp(x.values) > 0
        columns = [str(name) for name, x in data.coords.items() if is_row(x)]
        return columns + [str(x) for x in data["mean"].dims if x != "point"]

    @property
    def title(self) -> str:
        fixed = {k: np.unique(x) for k, x in self.data.coords.items() if k not in self.names}
        shown = {k: x[0] for k, x in fixed.items() if len(x) == 1 and k != "species"}
        return literal(", ".join(f"{k} = {_text(x)}" for k, x in shown.items()))


def _text(value: Any) -> str:
    return f"{value:.7g}" if isinstance(value, float | np.floating) else str(value)


def _chosen(data: xarray.Dataset, at: Mapping[str, Any]) -> xarray.Dataset:
    for name, value in at.items():
        if name not in data.coords and name not in data.dims:
            known = [*map(str, {**data.coords, **data.sizes})]
            raise ValueError(f"at names {name!r}, which is no axis{suggestion(name, known) or '.'}")
        values = data[name].values
        is_number = values.dtype.kind == "f" and not isinstance(value, str)
        is_there = np.isclose(values, value, 1e-5, 0) if is_number else values == value
        if not np.any(is_there):
            listed = ", ".join(map(_text, np.unique(values)[:12]))
            raise ValueError(f"at has {name} = {value!r}, but its values are {listed}.")
        data = data.isel({data[name].dims[0]: np.flatnonzero(is_there)})
    return data


def _views(scan: xarray.Dataset, entry: Any, at: At, wanted: list[str | None]) -> list[_View]:
    """The time is the last, unless it is asked for."""
    entries = {str(x).removeprefix("mean") for x in scan if str(x).startswith("mean")}
    labels = {x: x[1:] or "mean" for x in sorted(entries)}
    structure = json.loads(scan.attrs["structure"])
    if isinstance(structure, dict):
        labels |= {x: str(name) for name, x in structure.get("dict", ()) if isinstance(x, str)}
    if entry is not None and str(entry) not in labels.values():
        raise ValueError(f"entry is {entry!r}, but fn returned {', '.join(labels.values())}.")
    scan = _chosen(scan, at or {})
    scan = scan if "t" in wanted else scan.isel(t=-1)
    views = []
    for suffix, label in labels.items():
        if entry is None or label == str(entry):
            statistic = xarray.Dataset({x: scan[x + suffix] for x in ("mean", "stderr")})
            if "species" in statistic.dims and "species" not in wanted:
                prefix = f"{label} of " * bool(suffix)
                views += [
                    _View(statistic.sel(species=x).squeeze(), prefix + x)
                    for x in statistic.species.data
                ]
            else:
                views.append(_View(statistic.squeeze(), label))
    if len(views) > MOST:
        raise ValueError(f"that makes {len(views)} panels; choose with entry= or at=.")
    return views


def _axes_of(view: _View, wanted: list[str | None], most: int) -> list[str]:
    """Those that were asked for, and in place of None the others, which then follow."""
    for name in set(wanted) - {None, *view.names}:
        raise ValueError(f"{name!r} does not vary here; choose among {', '.join(view.names)}.")
    others = [name for name in view.names if name not in wanted]
    if not len(wanted) <= len(view.names) <= most:
        remedy = f"fix some, as in at={{{others[-1]!r}: ...}}" if others[1:] else "scan more"
        raise ValueError(
            f"this picture shows {' or '.join(map(str, range(len(wanted), most + 1)))} axes, but "
            f"{', '.join(view.names) or 'none'} vary; {remedy}."
        )
    return [name or others.pop(0) for name in wanted] + others


def _is_geometric(values: np.ndarray) -> bool:
    distinct = np.unique(values)
    if (
        distinct.dtype.kind != "f"
        or len(distinct) < 3
        or distinct[0] <= 0
        or distinct[-1] < 20 * distinct[0]
    ):
        return False
    return bool(np.std(np.diff(np.log(distinct))) < 0.5 * np.mean(np.diff(np.log(distinct))))


def _rows(view: _View, names: list[str]) -> list[np.ndarray]:
    """The mean, its standard error and each name's value, for every point."""
    parts = xarray.broadcast(*(view.data[x] for x in ("mean", "stderr", *names)))
    return [x.values.ravel() for x in parts]


def _drawn(views: list[_View], ax: Axes | None, draw: Callable[[_View, Axes], None]) -> Figure:
    if len(views) == 1:
        figure, panel = canvas(ax)
        axes = [panel]
    elif ax is not None:
        raise ValueError("ax holds one panel, but there are several; choose with entry= or at=.")
    else:
        rows = -(-len(views) // 3)
        columns = -(-len(views) // rows)
        figure = plt.figure(figsize=(4.6 * columns, 3.4 * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(views))]
    for view, panel in zip(views, axes, strict=True):
        draw(view, panel)
        panel.set_title(view.title, fontsize="medium")
    return figure


def plot_curves(
    scan: xarray.Dataset, along: str | None, entry: Any, at: At, ax: Axes | None
) -> Figure:
    views = _views(scan, entry, at, [along])
    chosen = {view: _axes_of(view, [along], 2) for view in views}

    def draw(view: _View, ax: Axes) -> None:
        name, *other = chosen[view]
        mean, stderr, x, *kinds = _rows(view, chosen[view])
        kind = kinds[0] if other else np.zeros(len(x))
        levels, scale = np.unique(kind), None
        if len(levels) > _MOST_IN_A_LEGEND and levels.dtype.kind in "fi":
            norm = LogNorm if _is_geometric(levels) else Normalize
            scale = ScalarMappable(norm(levels[0], levels[-1]), "viridis")
            ax.figure.colorbar(scale, ax=ax, label=literal(other[0]))
        for index, level in enumerate(levels):
            curve = np.flatnonzero(kind == level)
            curve = curve[np.argsort(x[curve], kind="stable")] if x.dtype.kind in "fi" else curve
            colour = scale.to_rgba(level) if scale else f"C{index}"
            style = ".-" if len(curve) <= 40 else "-"
            ax.plot(x[curve], mean[curve], style, color=colour, label=literal(_text(level)))
            band = mean[curve] - 2 * stderr[curve], mean[curve] + 2 * stderr[curve]
            ax.fill_between(x[curve], *band, color=colour, alpha=0.2, linewidth=0)
        if other and len(levels) <= _MOST_IN_A_LEGEND:
            ax.legend(title=literal(other[0]), frameon=False, fontsize="small")
        ax.set(xlabel=literal(name), ylabel=f"{view.label} ± 2 standard errors")
        if _is_geometric(x):
            ax.set_xscale("log")
        elif x.dtype.kind == "f" and _is_geometric(x[x != 0]):
            ax.set_xscale("symlog", linthresh=x[x != 0].min())

    return _drawn(views, ax, draw)


def plot_map(
    scan: xarray.Dataset, axes: list[str | None], entry: Any, at: At, ax: Axes | None
) -> Figure:
    views = _views(scan, entry, at, axes)
    chosen = {view: _axes_of(view, axes, 2) for view in views}

    def draw(view: _View, ax: Axes) -> None:
        mean, _, *columns = _rows(view, chosen[view])
        (xs, across), (ys, up) = (np.unique(x, return_inverse=True) for x in columns)
        shown: Any
        if len(xs) * len(ys) <= 2 * len(mean):
            values = np.full((len(ys), len(xs)), np.nan)
            values[up, across] = mean
            shown = ax.pcolormesh(_edges(xs), _edges(ys), values)
        else:
            shown = ax.scatter(columns[0], columns[1], c=mean)
        for axis, name, ticks in zip("xy", chosen[view], (xs, ys), strict=True):
            ax.set(**{f"{axis}label": literal(name)})
            if ticks.dtype.kind not in "fi":
                getattr(ax, f"set_{axis}ticks")(range(len(ticks)), list(map(literal, ticks)))
            elif _is_geometric(ticks):
                ax.set(**{f"{axis}scale": "log"})
        ax.figure.colorbar(shown, ax=ax, label=view.label)

    return _drawn(views, ax, draw)


def _edges(centres: np.ndarray) -> np.ndarray:
    if centres.dtype.kind not in "fi":
        return np.arange(len(centres) + 1) - 0.5
    scaled = np.log(centres) if _is_geometric(centres) else centres
    scaled = np.concatenate([[2 * scaled[0] - scaled[1]], scaled, [2 * scaled[-1] - scaled[-2]]])
    middles = (scaled[1:] + scaled[:-1]) / 2
    return np.exp(middles) if _is_geometric(centres) else middles
