"""`jaxlte simulate` and `jaxlte repeat`."""

import time
from pathlib import Path
from typing import Any

import click
import numpy as np

from .._calls.simulate import repeat, simulate
from .._equation import parameters
from .._equation.problem import Problem, grid_of, initial_field
from .._results.load import load
from .._results.runs import Solution
from .._schemes.names import SCHEMES
from . import outputs
from .options import (
    Listed,
    build_problem,
    fresh_key,
    problem_options,
    run_options,
    take_run_options,
    with_reactions,
)

_PICTURE_TIMES = 257


@click.command("simulate")
@problem_options
@click.option("--noise", default=1.0, help="The factor of g.")
@click.option("--n", default=64, help="The number of grid intervals.")
@click.option("--samples", type=int, help="Paths.  [default: 2500, or the fields in --u0]")
@click.option(
    "--dt", type=float, help="The time step.  [default: dx^2 / diffusivity; 3/8 of it for matched]"
)
@click.option("--scheme", default="lte", help=f"One of {', '.join(SCHEMES)}.")
@click.option("--ts", metavar="all|T,T,...", help="The times to save.  [default: t1]")
@click.option("--out", metavar="FILE", help="The NetCDF file to write.")
@click.option(
    "--plot",
    is_flag=False,
    flag_value="",
    metavar="[FILE]",
    help="Write a picture, by default beside --out.",
)
@run_options
def simulate_command(
    n: int,
    samples: int | None,
    dt: float | None,
    scheme: str,
    ts: str | None,
    out: str | None,
    plot: str | None,
    force: bool,
    **options: Any,
) -> None:
    """Simulate sample paths of a preset or a custom model."""
    (scheme,) = with_reactions([scheme], options.pop("reaction"))
    arguments = take_run_options(options, n=n, dt=dt, scheme=scheme)
    if out is not None:
        outputs.check_output(out, outputs.result("solution"), force)
    if plot is not None:
        from .._io import plots

        plot = plot or str(Path(out or "run").with_suffix(".png"))
        plots.check_picture_path(plot)
        outputs.check_output(plot, outputs.picture, force)
        if out is not None and Path(plot).resolve() == Path(out).resolve():
            raise ValueError(f"--out and --plot are both {out}; give two files.")
    times: Any = ts if ts in (None, "all") else Listed(click.FLOAT).convert(ts, None, None)
    problem = build_problem(n, **options)
    arguments["key"] = fresh_key(problem, arguments["key"])
    fields = initial_field(problem, grid_of(problem, n))
    if samples is None:
        samples = len(fields) if fields.ndim == 2 else 2500

    def first_paths(count: int) -> Problem:
        return parameters.write(problem, {"u0": fields[:count]}) if fields.ndim == 2 else problem

    began = time.perf_counter()
    solution = simulate(first_paths(samples), samples=samples, ts=times, **arguments)
    _finish(solution, time.perf_counter() - began, out)
    if plot is not None:
        # Path 0 depends on the seed alone, so it can be run again with more times saved.
        times = np.linspace(0, arguments["t1"], _PICTURE_TIMES)
        arguments["progress"] = False
        path = simulate(first_paths(1), samples=1, ts=times, **arguments)
        plots.save_figure(plots.plot_overview(path.to_xarray(), solution.to_xarray()), plot)
        click.echo(f"Wrote {plot}")


@click.command("repeat")
@click.argument("result")
@click.option("--out", metavar="FILE", help="The NetCDF file to write.")
@click.option("--quiet", is_flag=True, help="Show no progress bar.")
@outputs.force_option
def repeat_command(result: str, out: str | None, quiet: bool, force: bool) -> None:
    """Run the simulation in the file RESULT again, from its stored settings."""
    if out is not None:
        outputs.check_output(out, outputs.result("solution"), force)
    earlier: Any = load(result)
    began = time.perf_counter()
    solution = repeat(earlier, progress=not quiet)
    _finish(solution, time.perf_counter() - began, out)


def _finish(solution: Solution, seconds: float, out: str | None) -> None:
    if out is not None:
        solution.save(out)
    settings, stats, us = solution.settings, solution.stats, np.asarray(solution.us)
    lower, upper = settings["bounds"]
    inside = ((us >= lower) & (us <= upper)).all(axis=(1, 2)).sum()
    click.echo(
        f"{settings['model']}, {settings['scheme']}, {settings['precision']}: {len(us):,} paths, "
        f"n = {settings['n']}, {stats['steps']:,} steps to t = {settings['t1']:g}, "
        f"in {seconds:.1f} s"
    )
    click.echo(
        f"Saved values run from {us.min():.4g} to {us.max():.4g}; "
        f"{inside:,} of {len(us):,} paths are inside [{lower:g}, {upper:g}]"
    )
    if settings["reaction"]:
        click.echo(f"Reaction: {settings['reaction']}, with {settings['noise_law']} noise")
    if stats["trials"]:
        click.echo(f"Exact sampler: {stats['trials']:,} trials, {stats['rejections']:,} rejected")
    if out is not None:
        click.echo(f"Wrote {out}")
