"""Pictures of convergence studies and calibrations."""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from .._core.tables import MEASURES, Row
from .panels import literal


def plot_convergence(table: list[Row], settings: dict[str, Any]) -> Figure:
    functions, schemes = settings["test_functions"], settings["schemes"]
    size = 10, 0.5 + 3.7 * len(functions)
    figure, axes = plt.subplots(
        len(functions), 2, figsize=size, squeeze=False, layout="constrained"
    )
    for function, panels in zip(functions, axes, strict=True):
        series = {
            name: [
                row for row in table if (row["scheme"], row["test_function"]) == (name, function)
            ]
            for name in schemes
        }
        for (prefix, measure), ax in zip(MEASURES.items(), panels, strict=True):
            ax.set_xscale("log", base=2)
            ax.set(yscale="log", xlabel="time step", ylabel="weak error")
            ax.set_title(f"{literal(function)}: {measure}")
            for name, rows in series.items():
                _draw_errors(ax, name, rows, prefix, f"C{schemes.index(name)}")
            _draw_slopes(ax, [row for rows in series.values() for row in rows], prefix)
            ax.xaxis.set_minor_formatter(NullFormatter())
            if np.ptp(np.log10(ax.get_ylim())) < 3:
                ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                ax.yaxis.set_major_formatter("{x:g}")
                ax.yaxis.set_minor_formatter(NullFormatter())
            ax.legend(fontsize="small", loc="upper left", framealpha=0.7, edgecolor="none")
    key = [
        Line2D([], [], color="0.3", marker="o", linestyle="", label="error, 2 standard errors"),
        Line2D([], [], color="0.3", marker="o", linestyle="", mfc="white", label="unresolved"),
        Line2D([], [], color="0.3", linestyle=":", label="Monte Carlo floor"),
        Line2D([], [], color="0.6", linestyle="--", label="reference slope"),
    ]
    figure.legend(handles=key, loc="outside lower center", ncols=4, frameon=False)
    n, steps = settings["reference"]
    figure.suptitle(
        f"{literal(settings['model'])} to t = {settings['t1']:g}, {settings['samples']:,} paths; "
        f"reference: {literal(settings['reference_scheme'])}, n = {n}, {steps:,} steps"
    )
    return figure


def _draw_errors(ax: Axes, name: str, rows: list[Row], prefix: str, colour: str) -> None:
    # A legend leaves out labels that start with an underscore.
    name = " " * name.startswith("_") + literal(name)
    dt = np.array([row["dt"] for row in rows])
    error, stderr, floor, resolved = (
        np.array([row[prefix + column] for row in rows])
        for column in ("error", "stderr", "noise_floor", "resolved")
    )
    order, high = rows[0][prefix + "order"], rows[0][prefix + "order_high"]
    label = name if math.isnan(order) else f"{name}: order {order:.2f} ± {high - order:.2f}"
    # An unstable scheme would squeeze all others into a line.
    shown = (error > 0) & (error < 1e3)
    if not shown.any():
        ax.plot([], [], "o", color=colour, label=f"{name}: off the scale")
        return
    good, weak = shown & resolved, shown & ~resolved
    bars = np.minimum(2 * stderr, 0.9 * error)[good], 2 * stderr[good]
    ax.errorbar(dt[good], error[good], bars, fmt="o-", color=colour, capsize=3, label=label)
    ax.plot(dt[weak], error[weak], "o", color=colour, markerfacecolor="white")
    ax.plot(dt[shown], floor[shown], ":", color=colour, marker="_")


def _draw_slopes(ax: Axes, rows: list[Row], prefix: str) -> None:
    dts = np.array([max(row["dt"] for row in rows), min(row["dt"] for row in rows)])
    errors = [row[prefix + "error"] for row in rows if 0 < row[prefix + "error"] < 1e3]
    if not errors:
        ax.set(xlim=(dts[1] / 2, dts[0] * 2), ylim=(1e-3, 1))
    elif dts[0] > dts[1]:
        for slope, text in ((0.25, "1/4"), (0.5, "1/2")):
            line = 1.3 * max(errors) * (dts / dts[0]) ** slope
            ax.plot(dts, line, "--", color="0.6", linewidth=1, zorder=0)
            ax.annotate(f"{text} ", (dts[1], line[1]), color="0.4", ha="right", va="center")
        ax.set(xlim=(dts[1] / 1.7, dts[0] * 1.3), ylim=(None, 2.2 * max(errors)))


def plot_calibration(losses: np.ndarray, leaves: dict[str, list[list[np.ndarray]]]) -> Figure:
    """`leaves` holds each parameter's histories, values and standard errors."""
    names = list(leaves)
    size = 3.6 * (len(names) + 1), 3.2
    figure, (first, *others) = plt.subplots(1, len(names) + 1, figsize=size, layout="constrained")
    first.plot(losses)
    # The unbiased estimate of the loss can be negative.
    first.set_yscale("symlog", linthresh=1)
    first.set(xlabel="step", title="loss")
    for name, ax in zip(names, others, strict=True):
        for history, value, stderr in zip(*leaves[name], strict=True):
            lines = ax.plot(history.reshape(len(history), -1))
            for line, mean, error in zip(lines, np.ravel(value), np.ravel(stderr), strict=True):
                if np.isfinite(error):
                    band = mean - 2 * error, mean + 2 * error
                    ax.axhspan(*band, color=line.get_color(), alpha=0.2, linewidth=0)
        ax.set(xlabel="step", title=f"{literal(name)}, with the fit ± 2 standard errors")
        ax.title.set_fontsize("medium")
    return figure
