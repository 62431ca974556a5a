"""Options that the commands share, and what they are turned into."""

from collections.abc import Callable
from typing import Any, TypeVar

import click
import jax
from jaxtyping import PRNGKeyArray

from .._core import bits
from .._problems.problem import Problem
from .._schemes.names import SCHEMES
from .._schemes.splitting import Splitting
from .outputs import force_option

Command = TypeVar("Command", bound=Callable[..., Any])


class Listed(click.ParamType):
    """Comma-separated values."""

    name = "list"

    def __init__(self, item: click.ParamType) -> None:
        self.item = item

    def convert(self, value: Any, param: Any, ctx: Any) -> list[Any]:
        parts = value.split(",") if isinstance(value, str) else value
        return [self.item.convert(str(part).strip(), param, ctx) for part in parts]


class Counts(Listed):
    """One integer, or one for each axis."""

    name = "n[,n[,n]]"

    def __init__(self) -> None:
        super().__init__(click.INT)

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        counts = super().convert(value if isinstance(value, tuple) else str(value), param, ctx)
        return counts[0] if len(counts) == 1 else tuple(counts)


def stacked(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


seed_option = click.option(
    "--seed", default=0, type=click.IntRange(0, 2**32 - 1), help="The random seed."
)
devices_option = click.option(
    "--devices", type=int, help="How many devices to use.  [default: all]"
)
quiet_option = click.option("--quiet", is_flag=True, help="Show no progress bar.")
shared_options = stacked(
    click.option("--t1", default=1.0, help="The final time."),
    seed_option,
    click.option(
        "--precision",
        type=click.Choice(["float32", "float64"]),
        help="[default: float32, unless JAX_ENABLE_X64 is set]",
    ),
    devices_option,
    quiet_option,
    force_option,
)
run_options = stacked(
    shared_options,
    click.option(
        "--reaction",
        type=click.Choice(["exact", "split"]),
        help="[default: split for matched, else exact where it exists]",
    ),
    click.option("--batch-size", type=int, help="Paths computed together."),
)


def take_run_options(options: dict[str, Any], **others: Any) -> dict[str, Any]:
    """Apply and remove `run_options`, and return them as arguments of the library."""
    if precision := options.pop("precision"):
        jax.config.update("jax_enable_x64", precision == "float64")
    names = {"t1", "batch_size", "devices"} & options.keys()
    passed = others | {name: options.pop(name) for name in names}
    return passed | {
        "key": jax.random.key(options.pop("seed")),
        "progress": not options.pop("quiet"),
    }


def with_reactions(schemes: list[str], reaction: str | None) -> list[str]:
    """`--reaction` applies to those of the schemes that have one."""
    chosen = [name for name in schemes if isinstance(SCHEMES.get(name), Splitting)]
    if reaction is not None and not chosen:
        raise ValueError("--reaction needs the scheme lte, strang, matched or matched2.")
    return [f"{name}-{reaction}" if reaction and name in chosen else name for name in schemes]


def fresh_key(problem: Problem, key: PRNGKeyArray) -> PRNGKeyArray:
    """A run that continues a result must not repeat its noise, whatever the seed."""
    starts = problem.u0.values() if isinstance(problem.u0, dict) else [problem.u0]
    for earlier in dict.fromkeys(getattr(u0, "earlier_key", None) for u0 in starts):
        key = key if earlier is None else bits.continued(key, earlier)
    return key
