"""The command `solve`."""

from typing import Any

import click

from .._tolerance.solve import solve
from . import outputs
from .flags import Counts, Listed, fresh_key, shared_options, take_run_options
from .problem_flags import build_problem, noise_option, problem_options
from .statistics import field_formulas, statistic_options


@click.command("solve")
@problem_options
@noise_option
@click.option("--tolerance", type=float, required=True, help="The error allowed, at 95%.")
@statistic_options
@click.option("--ts", type=Listed(click.FLOAT), metavar="T,T,...", help="[default: t1]")
@click.option("--n", type=Counts(), help="A grid to take as given.  [default: refine it]")
@click.option("--max-seconds", default=900.0, help="Give up a tolerance that would take longer.")
@click.option("--out", metavar="FILE", help="The NetCDF or .csv file to write.")
@shared_options
def solve_command(
    statistic: tuple[str, ...],
    of: str | None,
    at: tuple[str, ...],
    among: tuple[str, ...],
    force: bool,
    **options: Any,
) -> int:
    """Find a mean to a tolerance, with a bound on its whole error."""
    names = "tolerance", "ts", "n", "max_seconds", "out"
    arguments = take_run_options(options, **{name: options.pop(name) for name in names})
    if (out := arguments["out"]) is not None:
        outputs.check_output(out, outputs.result("answer"), force)
    problem = build_problem(arguments["n"] or 2, **options)
    fn = field_formulas("--statistic", statistic, of, problem, at, among)
    arguments["key"] = fresh_key(problem, arguments["key"])
    answer = solve(problem, fn, **arguments)
    click.echo(str(answer) + f"\nWrote {out}" * (out is not None))
    return 0 if answer.converged else 1
