"""The commands that run paths: `simulate`, `observe`, `first-passage`, `repeat` and `extend`."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click
import equinox as eqx
import jax
import numpy as np

from .._calls.first_passage import first_passage
from .._calls.simulate import extend, observe, repeat, simulate
from .._equation.domain import Domain
from .._equation.problem import Problem
from .._results.load import load
from .._schemes.names import SCHEMES
from .._tolerance.grid_view import GridView
from . import outputs, summaries
from .flags import (
    Counts,
    Listed,
    devices_option,
    fresh_key,
    quiet_option,
    run_options,
    seed_option,
    stacked,
    take_run_options,
    with_reactions,
)
from .problem_flags import build_problem, noise_option, problem_options
from .statistics import REDUCTIONS, field_formulas, of_option

_PICTURE_TIMES, _MOVIE_TIMES = 257, 61

_ts_option = click.option("--ts", metavar="all|T,T,...", help="The times to save.  [default: t1]")
_file_options = stacked(
    click.option("--out", metavar="FILE", help="The NetCDF file to write."),
    click.option(
        "--checkpoint", metavar="DIR", help="Save the run here; the same command resumes."
    ),
)
_plot_option = click.option(
    "--plot",
    is_flag=False,
    flag_value="",
    metavar="[FILE]",
    help="Write a picture, by default beside --out.",
)
_path_options = stacked(
    problem_options,
    noise_option,
    click.option("--n", type=Counts(), default="64", help="The number of grid intervals."),
    click.option(
        "--samples",
        type=int,
        help="Paths.  [default: 2500, or 1 in 2-D and 3-D, or the fields in --u0]",
    ),
    click.option("--dt", type=float, help="[default: short enough for an error of about 3%]"),
    click.option("--scheme", default="lte", help=f"One of {', '.join(SCHEMES)}."),
    _ts_option,
    _file_options,
    run_options,
)


def _times(ts: str | None) -> Any:
    return ts if ts in (None, "all") else Listed(click.FLOAT).convert(ts, None, None)


def _prepared(
    kind: str, options: dict[str, Any]
) -> tuple[Callable[[int], Problem], dict[str, Any]]:
    """The problem for a number of paths, and the arguments of the call."""
    (scheme,) = with_reactions([options.pop("scheme")], options.pop("reaction"))
    passed = {name: options.pop(name) for name in ("n", "dt", "samples", "out", "checkpoint")}
    arguments = take_run_options(options, scheme=scheme, ts=_times(options.pop("ts")), **passed)
    _check_out(arguments["out"], kind, options.pop("force"))
    problem = build_problem(arguments["n"], **options)
    arguments["key"] = fresh_key(problem, arguments["key"])
    domain = Domain(problem, arguments["n"])
    fields = domain.initial_field()
    is_per_path = fields.ndim > domain.grid.ndim
    if arguments["samples"] is None:
        is_picture = kind == "solution" and domain.grid.ndim > 1
        arguments["samples"] = len(fields) if is_per_path else 1 if is_picture else 2500

    def first_paths(count: int) -> Problem:
        return eqx.tree_at(lambda p: p.u0, problem, fields[:count]) if is_per_path else problem

    return first_paths, arguments


def _on_grid(
    option: str, texts: Sequence[str], of: str, problem: Problem, arguments: dict[str, Any]
) -> Callable[[Any], Any]:
    values = field_formulas(option, texts, of, np.size(problem.length))
    grid = GridView(Domain(problem, arguments["n"]))
    return lambda u: values(u, grid)


def _check_out(out: str | None, kind: str, force: bool) -> None:
    if out is not None:
        outputs.check_output(out, outputs.result(kind), force)


def _picture_path(plot: str | None, options: dict[str, Any]) -> str | None:
    if plot is None:
        return None
    from .._plots.paths import check_picture_path

    plot = plot or str(Path(options["out"] or "run").with_suffix(".png"))
    check_picture_path(plot)
    _check_picture("--plot", plot, options)
    return plot


def _check_picture(option: str, path: str, options: dict[str, Any]) -> None:
    outputs.check_output(path, outputs.picture, options["force"])
    if (out := options["out"]) is not None and Path(path).resolve() == Path(out).resolve():
        raise ValueError(f"--out and {option} are both {out}; give two files.")


def _reported(call: Callable[..., Any], *given: Any, **arguments: Any) -> Any:
    began = time.perf_counter()
    result = call(*given, **arguments)
    click.echo(summaries.summary(result, time.perf_counter() - began))
    if arguments["out"] is not None:
        click.echo(f"Wrote {arguments['out']}")
    return result


def _save_picture(figure: Any, plot: str) -> None:
    from .._plots.paths import save_figure

    save_figure(figure, plot)
    click.echo(f"Wrote {plot}")


@click.command("simulate")
@_path_options
@_plot_option
@click.option("--movie", metavar="FILE", help="Write a .gif or .mp4 of the first path.")
def simulate_command(plot: str | None, movie: str | None, **options: Any) -> None:
    """Simulate sample paths of a preset or a custom model."""
    plot = _picture_path(plot, options)
    if movie is not None:
        from .._plots.movies import check_movie_path

        check_movie_path(movie)
        _check_picture("--movie", movie, options)
    first_paths, arguments = _prepared("solution", options)
    if movie is not None and arguments["ts"] is None:
        arguments["ts"] = np.linspace(0, arguments["t1"], _MOVIE_TIMES)
    solution = _reported(simulate, first_paths(arguments["samples"]), **arguments)
    if movie is not None:
        solution.animate(movie)
        click.echo(f"Wrote {movie}")
    if plot is not None and solution.ys is not None:
        from .._plots.fields import plot_overview as plot_fields

        _save_picture(plot_fields(solution.to_xarray()), plot)
    elif plot is not None:
        from .._plots.paths import plot_overview

        # A path depends on the seed alone, so one can be run again with more times saved.
        times = np.linspace(0, arguments["t1"], _PICTURE_TIMES)
        again: dict[str, Any] = {
            "samples": 1,
            "ts": times,
            "progress": False,
            "out": None,
            "checkpoint": None,
        }
        path = simulate(first_paths(1), **arguments | again)
        _save_picture(plot_overview(path.to_xarray(), solution.to_xarray()), plot)


@click.command("observe")
@_path_options
@click.option(
    "--statistic",
    multiple=True,
    default=["mean"],
    help=f"A formula in {', '.join(REDUCTIONS)}; repeatable.",
)
@of_option
def observe_command(statistic: tuple[str, ...], of: str, **options: Any) -> None:
    """Keep statistics of each path at the saved times, and no field."""
    first_paths, arguments = _prepared("observation", options)
    problem = first_paths(arguments["samples"])
    _reported(
        observe, problem, _on_grid("--statistic", statistic, of, problem, arguments), **arguments
    )


@click.command("first-passage")
@_path_options
@click.option(
    "--condition",
    required=True,
    help=f"A comparison in {', '.join(REDUCTIONS)}, such as 'max <= 0'.",
)
@of_option
@_plot_option
def passage_command(condition: str, of: str, plot: str | None, **options: Any) -> None:
    """Find the first step at which each path meets a condition."""
    if not set(condition) & set("<>=≤≥≠"):
        raise ValueError(
            f"--condition is {condition!r}, which compares nothing; write it like 'max <= 0'."
        )
    plot = _picture_path(plot, options)
    first_paths, arguments = _prepared("passage", options)
    problem = first_paths(arguments["samples"])
    values = _on_grid("--condition", [condition], of, problem, arguments)
    passage = _reported(first_passage, problem, lambda u: values(u)[condition] != 0, **arguments)
    if plot is not None:
        _save_picture(passage.plot(), plot)


_again_options = stacked(
    click.argument("result"),
    _file_options,
    quiet_option,
    outputs.force_option,
)


@click.command("repeat")
@_again_options
def repeat_command(result: str, quiet: bool, force: bool, **files: Any) -> None:
    """Run the simulation in the file RESULT again, from its stored settings."""
    _check_out(files["out"], "solution", force)
    _reported(repeat, load(result), progress=not quiet, **files)


@click.command("extend")
@_again_options
@click.option("--t1", type=float, required=True, help="The new final time.")
@_ts_option
@seed_option
@devices_option
def extend_command(
    result: str, quiet: bool, force: bool, ts: str | None, seed: int, **options: Any
) -> None:
    """Continue the paths in the file RESULT with fresh noise. The clock goes on."""
    _check_out(options["out"], "solution", force)
    key = jax.random.key(seed)
    _reported(extend, load(result), key=key, ts=_times(ts), progress=not quiet, **options)
