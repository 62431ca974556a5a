"""The `jaxlte` command: its subcommands, and one line for each error."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import click

from .._core.version import __version__
from .._ensemble.hosts import HostLostError
from .check_command import check_command
from .compilation_cache import removes_broken_entry, use_compilation_cache
from .run_commands import (
    extend_command,
    observe_command,
    passage_command,
    repeat_command,
    scan_command,
    simulate_command,
)
from .solve_command import solve_command
from .study_commands import boundary_command, converge_command


@click.group(context_settings={"show_default": True, "help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="jaxlte")
def cli() -> None:
    """Boundary-preserving simulation of du = (div(D grad u) + f(u)) dt + g(u) dW."""


for command in (
    solve_command,
    simulate_command,
    observe_command,
    scan_command,
    passage_command,
    repeat_command,
    extend_command,
    converge_command,
    boundary_command,
    check_command,
):
    cli.add_command(command)


def run(arguments: Sequence[str]) -> int:
    """Run the command and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            return cli.main(list(arguments) or ["--help"], "jaxlte", standalone_mode=False) or 0
    except click.ClickException as error:
        return _report(error.format_message(), 2)
    except click.Abort:
        _leave(
            _report(
                "interrupted. A run with --checkpoint, or a sweep with --out, resumes if repeated.",
                130,
            )
        )
    except HostLostError as error:
        _leave(_report(str(error), 1))
    except ValueError as error:
        return _report(str(error), 2)
    except (OSError, RuntimeError, MemoryError, ModuleNotFoundError) as error:
        return _report(str(error) or type(error).__name__, 1)


def _show_warning(message: Warning | str, *place: Any, **more: Any) -> None:
    if not removes_broken_entry(str(message)):
        _say("warning", str(message))


def _say(kind: str, message: str) -> None:
    click.echo(f"jaxlte: {kind}: " + " ".join(message.split()), err=True)


def _report(message: str, status: int) -> int:
    _say("error", message)
    return status


def _leave(status: int) -> NoReturn:
    """Exit at once: a normal exit would wait for running batches, or for dead processes."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


def main() -> None:
    os.environ.setdefault("MPLBACKEND", "agg")
    use_compilation_cache()
    sys.exit(run(sys.argv[1:]))
