"""Options that the commands share, and what they are turned into."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click
import jax
import platformdirs
from jaxtyping import PRNGKeyArray

from .. import presets
from .._core import bits, checks
from .._equation.custom import CustomModel
from .._equation.formula import Formula
from .._equation.grid import Boundary, Dirichlet, Grid, Neumann, Periodic
from .._equation.models import Model
from .._equation.problem import Problem
from .._schemes.names import SCHEMES
from .._schemes.splitting import Splitting
from .outputs import force_option

Command = TypeVar("Command", bound=Callable[..., Any])

PRESETS: dict[str, Callable[..., Problem]] = {
    "allen-cahn": presets.allen_cahn,
    "nagumo": presets.nagumo,
    "sis": presets.sis,
}


class Listed(click.ParamType):
    """Comma-separated values."""

    name = "list"

    def __init__(self, item: click.ParamType) -> None:
        self.item = item

    def convert(self, value: Any, param: Any, ctx: Any) -> list[Any]:
        parts = value.split(",") if isinstance(value, str) else value
        return [self.item.convert(str(part).strip(), param, ctx) for part in parts]


def _stacked(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


problem_options = _stacked(
    click.argument("model", type=click.Choice([*PRESETS, "custom"]), required=False),
    click.option("--gamma", type=float, help="Nagumo's threshold.  [default: 0.25]"),
    click.option("--drift", help="A custom model's f, as a formula in u."),
    click.option("--diffusion", help="A custom model's g, as a formula in u."),
    click.option(
        "--bounds", type=Listed(click.FLOAT), metavar="A,B", help="Its interval; inf is allowed."
    ),
    click.option("--param", multiple=True, metavar="NAME=VALUE", help="A parameter; repeatable."),
    click.option("--boundary", help="dirichlet, dirichlet:V, dirichlet:L,R, neumann or periodic."),
    click.option("--u0", help="A number, a formula in x, an earlier result or a data file."),
    click.option("--length", default=1.0, help="The length of the domain."),
    click.option("--diffusivity", default=1.0, help="The factor of the Laplacian."),
)

run_options = _stacked(
    click.option("--t1", default=1.0, help="The final time."),
    click.option("--seed", default=0, type=click.IntRange(0, 2**32 - 1), help="The random seed."),
    click.option(
        "--precision",
        type=click.Choice(["float32", "float64"]),
        help="[default: float32, unless JAX_ENABLE_X64 is set]",
    ),
    click.option(
        "--reaction",
        type=click.Choice(["exact", "split"]),
        help="[default: split for matched, else exact where it exists]",
    ),
    click.option("--batch-size", type=int, help="Paths computed together."),
    click.option("--devices", type=int, help="How many devices to use.  [default: all]"),
    click.option("--quiet", is_flag=True, help="Show no progress bar."),
    force_option,
)


def use_compilation_cache() -> None:
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = platformdirs.user_cache_path("jaxlte", ensure_exists=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def take_run_options(options: dict[str, Any], **others: Any) -> dict[str, Any]:
    """Apply and remove `run_options`, and return them as arguments of the library."""
    if precision := options.pop("precision"):
        jax.config.update("jax_enable_x64", precision == "float64")
    passed = others | {name: options.pop(name) for name in ("t1", "batch_size", "devices")}
    return passed | {
        "key": jax.random.key(options.pop("seed")),
        "progress": not options.pop("quiet"),
    }


def build_problem(
    n: int,
    *,
    boundary: str | None,
    u0: str | None,
    length: float,
    diffusivity: float,
    **model_options: Any,
) -> Problem:
    model, start = _model(**model_options)
    if u0 is None and start is None:
        raise ValueError("a custom model needs --u0: a number, a formula in x, or a file.")
    ends = _boundary(boundary)
    if u0 is not None:
        grid = Grid(n, "dirichlet" if ends is None else ends.kind)
        start = _initial_field(u0, grid, checks.positive("length", length))
    return Problem(model, start, ends, length, diffusivity)


def with_reactions(schemes: list[str], reaction: str | None) -> list[str]:
    """`--reaction` applies to those of the schemes that have one."""
    chosen = [name for name in schemes if isinstance(SCHEMES.get(name), Splitting)]
    if reaction is not None and not chosen:
        raise ValueError("--reaction needs the scheme lte, strang or matched.")
    return [f"{name}-{reaction}" if reaction and name in chosen else name for name in schemes]


def fresh_key(problem: Problem, key: PRNGKeyArray) -> PRNGKeyArray:
    """A run that continues a result must not repeat its noise, whatever the seed."""
    earlier = getattr(problem.u0, "earlier_key", None)
    return key if earlier is None else bits.continued(key, earlier)


def _model(
    model: str | None,
    gamma: float | None,
    param: tuple[str, ...],
    noise: float = 1.0,
    **custom: Any,
) -> tuple[Model, Any]:
    """The model, and a preset's initial field."""
    params = dict(map(_parameter, param)) | ({} if gamma is None else {"gamma": gamma})
    if model in PRESETS:
        stray = [f"--{name}" for name, value in custom.items() if value is not None]
        stray += [f"parameter {name}" for name in params if (model, name) != ("nagumo", "gamma")]
        if stray:
            raise ValueError(f"{model} takes no {stray[0]}; drop it, or use the model `custom`.")
        preset = PRESETS[model](noise=noise, **params)
        return preset.model, preset.u0
    if missing := [f"--{name}" for name, value in custom.items() if value is None]:
        raise ValueError(
            f"name a model ({', '.join(PRESETS)}), or give {', '.join(missing)} for a custom one."
        )
    return CustomModel(**custom, noise=noise, params=params or None), None


def _parameter(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise ValueError(f"--param is {text!r}; write a name and a number, as in k=0.5.") from None


def _boundary(text: str | None) -> Boundary | None:
    kind, *values = re.split(r"[\s:=(),]+", (text or "dirichlet").strip().lower().rstrip(")"))
    if not values and kind in ("dirichlet", "neumann", "periodic"):
        return None if kind == "dirichlet" else Neumann() if kind == "neumann" else Periodic()
    try:
        return Dirichlet(*map(float, values if kind == "dirichlet" else [kind, *values]))
    except (TypeError, ValueError):
        raise ValueError(
            f"--boundary is {text!r}; use dirichlet, dirichlet:VALUE, dirichlet:LEFT,RIGHT, "
            "neumann or periodic."
        ) from None


def _initial_field(text: str, grid: Grid, length: float) -> Any:
    if os.path.exists(os.path.expanduser(text)):
        from .._io.initial_field import read_initial_field

        return read_initial_field(Path(text).expanduser(), grid, length)
    if re.search(
        r"(?<!np)(?<!numpy)(?<!math)\.[A-Za-z]{2,4}$|^[\w/~-]+\.(?!pi$)[A-Za-z]{2,4}$", text
    ):
        raise ValueError(f"--u0: there is no file {text!r:.200}.")
    return Formula("--u0", text, "x")
