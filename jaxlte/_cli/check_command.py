"""`jaxlte check`."""

import json
import os

import click
import jax

from .._check import suite
from .._core.atomic import replacing
from . import outputs

_LONGEST_NOTE = 300


@click.command("check")
@click.option("--quick", is_flag=True, help="Fewer draws and timings: a minute, and not five.")
@click.option("--out", metavar="FILE.json", help="Also write the table to this file.")
@outputs.force_option
def check_command(quick: bool, out: str | None, force: bool) -> int:
    """Prove the laws and the bounds on JAX's default device, and time it.

    The exit status is 1 if a check fails.
    """
    if out is not None:
        outputs.check_output(out, outputs.check_report, force)
    # A stored program would hide the first wait, and a notebook may hold most of the card already.
    jax.config.update("jax_enable_compilation_cache", False)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    machine, checks, verdicts = suite.machine(), suite.all_checks(quick), []
    click.echo(_heading(machine))
    for name, check in checks.items():
        verdicts.append(verdict := suite.verdict_of(name, check))
        click.echo(f"{name:<{max(map(len, checks))}}  {verdict.status:<7}  {_found(verdict)}")
    failed = [verdict.name for verdict in verdicts if verdict.status == "FAILED"]
    click.echo("\nTimes in ns are for one node and one step. The floor draws one normal for each.")
    click.echo(
        f"Failed: {'; '.join(failed)}. Do not rely on this device's results. Run on the CPU with "
        "JAX_PLATFORMS=cpu, and report this table."
        if failed
        else f"No check failed, in {sum(verdict.seconds for verdict in verdicts):.0f} s."
    )
    if out is not None:
        report = {"kind": "check", "format_version": suite.FORMAT_VERSION, "machine": machine}
        report |= {"quick": quick, "passed": not failed, "checks": [x.record() for x in verdicts]}
        with replacing(out) as temporary:
            temporary.write_text(json.dumps(report, indent=2) + "\n")
    return int(bool(failed))


def _heading(machine: dict[str, str]) -> str:
    versions = "jaxlte {jaxlte}, JAX {jax}, jaxlib {jaxlib}, Python {python}\n".format(**machine)
    if machine["platform"] == "cpu":
        return versions + "Device: the CPU. For an NVIDIA card, install the extra cuda13 or cuda.\n"
    return versions + "Device: {device} ({runtime})\n".format(**machine)


def _found(verdict: suite.Verdict) -> str:
    if verdict.finding is None:
        return verdict.note[:_LONGEST_NOTE]
    figures, unit, limit = verdict.finding
    listed = ", ".join(f"{name} {x:.3g}" for name, x in figures.items())
    return f"{listed} {unit}" + ("" if limit is None else f" (at most {limit:g})")
