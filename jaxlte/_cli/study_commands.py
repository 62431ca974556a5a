"""`jaxlte converge` and `jaxlte boundary-table`."""

import re
from pathlib import Path
from typing import Any

import click
import jax

from .._results.convergence import RESULT_FILES, Convergence
from .._schemes.names import SCHEMES
from .._studies.boundary_table import DEFAULT_SCHEMES, boundary_table
from .._studies.weak_convergence import weak_convergence
from . import outputs
from .flags import (
    Counts,
    Listed,
    fresh_key,
    run_options,
    take_run_options,
    with_reactions,
)
from .host_flags import host_options, join_hosts
from .problem_flags import build_problem, noise_option, problem_options

_PAPER_NOISES = {"allen-cahn": [1, 2, 3], "nagumo": [2, 3, 4], "sis": [2, 3, 4]}


def _schemes_option(default: str) -> Any:
    return click.option(
        "--scheme",
        "--schemes",
        "schemes",
        type=Listed(click.STRING),
        multiple=True,
        default=[default],
        callback=lambda context, option, lists: [name for names in lists for name in names],
        help=f"Some of {','.join(SCHEMES)}.",
    )


@click.command("boundary-table")
@problem_options
@click.option("--noise", "--noises", type=Listed(click.FLOAT), help="[default: the paper's]")
@_schemes_option(",".join(DEFAULT_SCHEMES))
@click.option("--n", type=Counts(), default="16", help="The number of grid intervals.")
@click.option("--dt", type=float, help="[default: 0.25; with matched, each scheme's own]")
@click.option("--samples", default=2500, help="Paths for each noise and scheme.")
@click.option("--out", metavar="FILE", help="The CSV file to write.")
@run_options
def boundary_command(
    noise: list[float] | None,
    schemes: list[str],
    n: int,
    dt: float | None,
    samples: int,
    out: str | None,
    force: bool,
    **options: Any,
) -> None:
    """Count the paths that stay inside the bounds, for each noise and scheme."""
    if dt is None and not any(name.startswith("matched") for name in schemes):
        dt = 0.25
    arguments = take_run_options(options, n=n, dt=dt, samples=samples)
    schemes = with_reactions(schemes, options.pop("reaction"))
    if out is not None:
        outputs.check_output(out, outputs.table("inside"), force)
    noises = noise or _PAPER_NOISES.get(options["model"])
    problem = build_problem(n, **options)
    arguments["key"] = fresh_key(problem, arguments["key"])
    table = boundary_table(problem, noises=noises, schemes=schemes, **arguments)
    click.echo(table)
    if out is not None:
        table.save(out)
        click.echo(f"Wrote {out}")


@click.command("converge")
@problem_options
@noise_option
@click.option("--levels", type=Listed(click.INT), default="4,8,16", help="Grid intervals.")
@click.option("--reference", default=64, help="The reference's grid intervals.")
@click.option("--fixed-n", type=Counts(), help="Refine time alone here; levels then count steps.")
@click.option("--dt-factor", default=1.0, help="dt in units of each scheme's default.")
@_schemes_option("lte")
@click.option(
    "--reference-scheme",
    help="[default: matched2 or matched if studied on several grids, else strang]",
)
@click.option(
    "--test-function",
    multiple=True,
    default=["F1", "F2"],
    help="F1, F2, a formula in u, or NAME=FORMULA; repeatable.",
)
@click.option("--samples", default=2500, help="Paths for each level.")
@click.option("--out", metavar="DIR", help="The folder for checkpoints and results.")
@click.option("--dry-run", is_flag=True, help="Print the work and its estimated time.")
@host_options
@run_options
def converge_command(test_function: tuple[str, ...], force: bool, **options: Any) -> None:
    """Measure weak errors and their order. The same command resumes an interrupted sweep."""
    join_hosts(options)
    names = "levels reference fixed_n dt_factor schemes reference_scheme samples out dry_run"
    arguments = take_run_options(options) | {name: options.pop(name) for name in names.split()}
    arguments["schemes"] = with_reactions(arguments["schemes"], options.pop("reaction"))
    problem = build_problem(arguments["fixed_n"] or arguments["reference"], **options)
    arguments["key"] = fresh_key(problem, arguments["key"])
    if arguments["out"] is not None and not arguments["dry_run"]:
        _check_results(Path(arguments["out"]).expanduser(), force)
    functions = dict(pair for text in test_function for pair in _test_functions(text))
    result = weak_convergence(problem, test_functions=functions, **arguments)
    if jax.process_index() != 0:
        return
    click.echo(result)
    if isinstance(result, Convergence) and arguments["out"] is not None:
        click.echo(f"Ran {result.new_paths:,} new paths over all levels and the reference")
        click.echo(f"Wrote {', '.join(RESULT_FILES)} in {arguments['out']}")


def _check_results(folder: Path, force: bool) -> None:
    """A folder without sweep.json is refused whole, by the sweep."""
    kinds = outputs.table("error"), outputs.result("convergence"), outputs.picture
    if (folder / "sweep.json").exists():
        for name, kind in zip(RESULT_FILES, kinds, strict=True):
            outputs.check_output(folder / name, kind, force)


def _test_functions(text: str) -> list[tuple[str, str]]:
    if re.fullmatch(r"F[12](,F[12])*", text):
        return [(name, name) for name in text.split(",")]
    name, *formula = re.split(r"(?<![<>=!~])=(?!=)", text, maxsplit=1)
    return [(name.strip(), "".join(formula) or name)]
