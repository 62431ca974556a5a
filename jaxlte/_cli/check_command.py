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
@click.option("--quick", is_flag=True, help="Take fewer draws and timings, for about a minute.")
@click.option("--out", metavar="FILE.json", help="Also write a report in JSON.")
@outputs.force_option
def check_command(quick: bool, out: str | None, force: bool) -> int:
    """Test the laws and the bounds on JAX's default device, and time it.

    The exit status is 1 if a check fails.
    """
    if out is not None:
        outputs.check_output(out, outputs.check_report, force)
    # A stored program would hide the first wait, and a notebook may hold most of the card already.
    jax.config.update("jax_enable_compilation_cache", False)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    machine, checks, verdicts = suite.machine(), suite.all_checks(quick), []
    # Each row is shown as it is found, so the widths are fixed.
    row = f"{{:<{max(map(len, checks))}}}  {{:<7}}  {{:<30}}  {{}}".format
    click.echo(_heading(machine) + "\n" + row("check", "result", "measure", "found"))
    for name, check in checks.items():
        verdicts.append(verdict := suite.verdict_of(name, check))
        click.echo(row(name, verdict.status, *_measure_and_figures(verdict)))
    failed = any(verdict.status == "FAILED" for verdict in verdicts)
    click.echo("\nThe floor is the time that one normal draw takes.")
    click.echo(_conclusion(verdicts, machine["platform"]))
    if out is not None:
        report = {"kind": "check", "format_version": suite.FORMAT_VERSION, "machine": machine}
        report |= {"quick": quick, "passed": not failed, "checks": [x.record() for x in verdicts]}
        with replacing(out) as temporary:
            temporary.write_text(json.dumps(report, indent=2) + "\n")
    return int(failed)


def _heading(machine: dict[str, str]) -> str:
    versions = "jaxlte {jaxlte}, JAX {jax}, jaxlib {jaxlib}, Python {python}\n".format(**machine)
    if machine["platform"] == "cpu":
        return versions + "Device: the CPU. For an NVIDIA card, install the extra cuda13 or cuda.\n"
    return versions + "Device: {device} ({runtime})\n".format(**machine)


def _conclusion(verdicts: list[suite.Verdict], platform: str) -> str:
    failed = [verdict for verdict in verdicts if verdict.status == "FAILED"]
    if not failed:
        return f"No check failed, in {sum(verdict.seconds for verdict in verdicts):.0f} s."
    if any(verdict.finding for verdict in failed):
        remedy = "Try another version of JAX" if platform == "cpu" else "Set JAX_PLATFORMS=cpu"
        advice = f"Do not rely on this device's results. {remedy}, and report this table."
    else:
        advice = "No wrong number was found, but these ended in an error, which their rows give."
    return f"Failed: {'; '.join(verdict.name for verdict in failed)}. {advice}"


def _measure_and_figures(verdict: suite.Verdict) -> tuple[str, str]:
    if verdict.finding is None:
        return "", verdict.note[:_LONGEST_NOTE]
    figures, unit, limit = verdict.finding
    measure = unit if limit is None else f"{unit}, up to {limit:g}"
    return measure, ", ".join(f"{name}: {x:.3g}" for name, x in figures.items())
