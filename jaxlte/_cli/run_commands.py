"""The commands that run paths: `simulate`, `observe`, `scan`, `first-passage` and the rest."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import click
import equinox as eqx
import jax
import numpy as np

from .._calls.first_passage import first_passage
from .._calls.long_runs import check_out, saved
from .._calls.simulate import extend, observe, repeat, simulate
from .._domains.domain import Domain
from .._ensemble.schedule import step_count
from .._models.models import species_of
from .._problems.problem import Problem, node_names
from .._results.load import load
from .._results.runs import Solution, first_path
from .._scans.scan import scan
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
from .host_flags import host_options, join_hosts
from .picture_flags import Pictures, picture_options, picture_path, plot_option, save_picture
from .problem_flags import build_problem, noise_option, problem_options
from .scan_flags import checked_over, over_option, with_scanned_params
from .statistics import REDUCTIONS, among_option, field_formulas, of_option, statistic_options

_PICTURE_TIMES, _MOVIE_TIMES = 257, 61

_ts_option = click.option("--ts", metavar="all|T,T,...", help="The times to save.  [default: t1]")
_file_options = stacked(
    click.option("--out", metavar="FILE", help="The NetCDF or .csv file to write."),
    click.option(
        "--checkpoint", metavar="DIR", help="Save the run here; the same command resumes."
    ),
)
_path_options = stacked(
    problem_options,
    noise_option,
    click.option("--n", type=Counts(), default="64", help="The number of grid intervals."),
    click.option(
        "--samples",
        type=int,
        help="Paths.  [default: 2500; 100 in a scan; 1 to simulate in 2-D or 3-D; or as in --u0]",
    ),
    click.option("--dt", type=float, help="[default: short enough for an error of about 3%]"),
    click.option("--scheme", default="lte", help=f"One of {', '.join(SCHEMES)}."),
    _ts_option,
    _file_options,
    host_options,
    run_options,
)


def _times(ts: str | None) -> Any:
    return ts if ts in (None, "all") else Listed(click.FLOAT).convert(ts, None, None)


def _prepared(
    kind: str, options: dict[str, Any]
) -> tuple[Callable[[int], Problem], dict[str, Any]]:
    """The problem for a number of paths, and the arguments of the call."""
    join_hosts(options)
    (scheme,) = with_reactions([options.pop("scheme")], options.pop("reaction"))
    passed = {name: options.pop(name) for name in ("n", "dt", "samples", "out", "checkpoint")}
    arguments = take_run_options(options, scheme=scheme, ts=_times(options.pop("ts")), **passed)
    _check_out(arguments["out"], kind, options.pop("force"))
    problem = build_problem(arguments["n"], **options)
    arguments["key"] = fresh_key(problem, arguments["key"])
    domain = Domain(problem, arguments["n"])
    fields = domain.initial_field()
    is_per_path = fields.ndim > len(domain.shape)
    if arguments["samples"] is None:
        is_picture = kind == "solution" and domain.space.ndim > 1
        usual = 1 if is_picture else 100 if kind == "scan" else 2500
        arguments["samples"] = len(fields) if is_per_path else usual

    def first_paths(count: int) -> Problem:
        return eqx.tree_at(lambda p: p.u0, problem, fields[:count]) if is_per_path else problem

    return first_paths, arguments


def _on_grid(
    option: str,
    texts: Sequence[str],
    of: str | None,
    problem: Problem,
    arguments: dict[str, Any],
    **where: Sequence[str],
) -> Callable[[Any], Any]:
    values = field_formulas(option, texts, of, problem, **where)
    grid = GridView(Domain(problem, arguments["n"]))
    return lambda u: values(u, grid)


def _check_out(out: str | None, kind: str, force: bool) -> None:
    if out is not None:
        outputs.check_output(out, outputs.result(kind), force)
        check_out(out)  # of several processes, the first saves after the run


def _reported(call: Callable[..., Any], *given: Any, **arguments: Any) -> Any:
    """Of several processes, the first alone reports and writes. The others get None."""
    began, out, is_shared = time.perf_counter(), arguments["out"], jax.process_count() > 1
    result = call(*given, **arguments | ({"out": None} if is_shared else {}))
    if jax.process_index() != 0:
        return None
    click.echo(summaries.summary(result, time.perf_counter() - began))
    if out is not None:
        saved(result, out if is_shared else None)
        click.echo(f"Wrote {out}")
    return result


def _again(ts: np.ndarray, **others: Any) -> dict[str, Any]:
    """A path depends on the seed alone, so one can be run again with more times saved."""
    return {"ts": ts, "progress": False, "out": None, "checkpoint": None} | others


@click.command("simulate")
@_path_options
@picture_options
def simulate_command(**options: Any) -> None:
    """Simulate sample paths of a preset or a custom model."""
    pictures = Pictures.take(options)
    first_paths, arguments = _prepared("solution", options)
    problem = first_paths(arguments["samples"])
    pictures.check(species_of(problem.model), node_names(problem))
    if pictures.movie is not None and arguments["ts"] is None:
        arguments["ts"] = np.linspace(0, arguments["t1"], _MOVIE_TIMES)

    def one_path() -> Solution:
        times = np.linspace(0, arguments["t1"], _PICTURE_TIMES)
        alone = _again(times, samples=1, devices=jax.local_devices()[:1])
        return simulate(first_paths(1), **arguments | alone)

    if (solution := _reported(simulate, problem, **arguments)) is not None:
        pictures.draw(solution, one_path)


@click.command("observe")
@_path_options
@statistic_options
def observe_command(
    statistic: tuple[str, ...],
    of: str | None,
    at: tuple[str, ...],
    among: tuple[str, ...],
    **options: Any,
) -> None:
    """Keep statistics of each path at the saved times, and no field."""
    first_paths, arguments = _prepared("observation", options)
    problem = first_paths(arguments["samples"])
    fn = _on_grid("--statistic", statistic, of, problem, arguments, at=at, among=among)
    _reported(observe, problem, fn, **arguments)


@click.command("scan")
@_path_options
@over_option
@statistic_options
@plot_option
def scan_command(
    over: tuple[str, ...],
    statistic: tuple[str, ...],
    of: str | None,
    at: tuple[str, ...],
    among: tuple[str, ...],
    plot: str | None,
    **options: Any,
) -> None:
    """Find the mean of statistics at every combination of some parameters' values."""
    plot, values = picture_path(plot, options), checked_over(over)
    varied = sum(len(x) > 1 for x in values.values())
    if plot is not None and varied not in (1, 2):
        raise ValueError(f"--plot shows one or two parameters, but {varied} vary; drop it.")
    options["param"] = with_scanned_params(options["param"], values)
    first_paths, arguments = _prepared("scan", options)
    problem = first_paths(arguments["samples"])
    fn = _on_grid("--statistic", statistic, of, problem, arguments, at=at, among=among)
    found = _reported(scan, problem, fn, values, **arguments)
    if plot is not None and found is not None:
        save_picture(found.plot(), plot)


@click.command("first-passage")
@_path_options
@click.option(
    "--condition",
    required=True,
    help=f"A comparison in {', '.join(REDUCTIONS)}, such as 'max <= 0'.",
)
@of_option
@among_option
@plot_option
def passage_command(
    condition: str, of: str | None, among: tuple[str, ...], plot: str | None, **options: Any
) -> None:
    """Find the first step at which each path meets a condition."""
    if not set(condition) & set("<>=≤≥≠"):
        raise ValueError(
            f"--condition is {condition!r}, which compares nothing; write it like 'max <= 0'."
        )
    plot = picture_path(plot, options)
    first_paths, arguments = _prepared("passage", options)
    problem = first_paths(arguments["samples"])
    values = _on_grid("--condition", [condition], of, problem, arguments, among=among)

    def is_met(u: Any) -> Any:
        (value, *others) = values(u).values()
        if others:
            name = (species_of(problem.model) or "u")[-1]
            raise ValueError(
                f"--condition must say which species it is about; add --of {name}, or write it "
                f"like 'max_{name} <= 0'."
            )
        return value != 0

    passage = _reported(first_passage, problem, is_met, **arguments)
    if plot is not None and passage is not None:
        save_picture(passage.plot(), plot)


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
@picture_options
def extend_command(result: str, quiet: bool, ts: str | None, seed: int, **options: Any) -> None:
    """Continue the paths in the file RESULT with fresh noise. The clock goes on."""
    pictures = Pictures.take(options)
    _check_out(options["out"], "solution", options.pop("force"))
    earlier: Any = load(result)
    options |= {"key": jax.random.key(seed), "ts": _times(ts), "progress": not quiet}

    def times(count: int) -> np.ndarray:
        """At most so many, each at the end of a step: the first run's dt is kept."""
        t0, t1 = float(earlier.ts[-1]), options["t1"]
        steps = max(int(step_count(t1 - t0, earlier.settings["dt"])), 1)
        ends = np.unique(np.linspace(0, steps, count).round())
        return np.interp(ends, [0, steps], [t0, t1])

    def one_path() -> Solution:
        return extend(first_path(earlier), **options | _again(times(_PICTURE_TIMES)))

    if isinstance(earlier, Solution):  # anything else is refused by `extend`
        pictures.check(earlier.species, earlier.nodes)
        if pictures.movie is not None and ts is None:
            options["ts"] = times(_MOVIE_TIMES)
    pictures.draw(_reported(extend, earlier, **options), one_path)
