"""Statistics of a field, as formulas."""

from collections.abc import Callable, Sequence
from typing import Any

import click
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._coefficients.by_node import positions_of
from .._formulas.formula import Formula
from .._maps.grid import COORDINATES
from .._models.models import species_of
from .._problems.problem import Problem, node_names
from .._tolerance.grid_view import GridView
from .flags import Listed, stacked

REDUCTIONS = ("mean", "total", "min", "max")

of_option = click.option(
    "--of",
    help=f"The formula in u, x, y, z and the species that {', '.join(REDUCTIONS)} reduce. With "
    "species, u is each in turn, and a name such as max_I reduces one.  [default: u]",
)
at_option = click.option(
    "--at",
    multiple=True,
    metavar="X[,Y[,Z]]|NODE",
    help="A point, or a network's node, at which to read --of; repeatable.",
)
among_option = click.option(
    "--among",
    multiple=True,
    metavar="NODE",
    help=f"The nodes of a network that {', '.join(REDUCTIONS)} reduce; repeatable.  [default: all]",
)
statistic_options = stacked(
    click.option(
        "--statistic",
        multiple=True,
        help=f"A formula in {', '.join(REDUCTIONS)}; repeatable.  [default: mean, unless --at]",
    ),
    of_option,
    at_option,
    among_option,
)


def field_formulas(
    option: str,
    texts: Sequence[str],
    of: str | None,
    problem: Problem,
    at: Sequence[str] = (),
    among: Sequence[str] = (),
) -> Callable[[Array, GridView], dict[str, Array]]:
    """`total` integrates the formula `of` over the domain; `mean` divides that by the volume.

    A statistic that depends on which species u is has an entry for each, such as "mean of S".
    """
    texts = texts or (() if at else ("mean",))
    ndim, names = np.size(problem.length), species_of(problem.model) or ()
    pointwise = Formula("--of", "u" if of is None else of, "u", (*COORDINATES[:ndim], *names))
    reductions = {
        f"{kind}_{name}": (kind, k) for k, name in enumerate(names) for kind in REDUCTIONS
    }
    formulas = {text: Formula(option, text, "mean", (*REDUCTIONS, *reductions)) for text in texts}
    used = {name for formula in formulas.values() for name in formula.used} & reductions.keys()
    # A species that is called u is meant only if the user typed it.
    rows = {name: k for k, name in enumerate(names) if name in pointwise.used and of is not None}
    is_each = bool(names) and "u" in pointwise.used - rows.keys()
    points, is_among = _points(at, problem), _chosen_nodes(among, problem)
    if node_names(problem) and "x" in pointwise.used:
        raise ValueError("--of uses x, but a network has no coordinates; use --at or --among.")

    def evaluate(u: Array, grid: GridView) -> dict[str, Array]:
        u = u if names else u[None]
        place = {
            name: getattr(grid, name + "s").reshape(-1, *[1] * (ndim - 1 - k))[(None,) * (k + 1)]
            for k, name in enumerate(COORDINATES)
            if name in pointwise.used
        }
        values = pointwise.of({"u": u} | place | {name: u[k : k + 1] for name, k in rows.items()})
        values = jnp.broadcast_to(values, u.shape if is_each else u[:1].shape)
        reduced = {kind: _reduced(kind, values, grid, is_among) for kind in REDUCTIONS}
        reduced |= {
            name: _reduced(reductions[name][0], u[reductions[name][1]][None], grid, is_among)
            for name in used
        }
        found: dict[str, Array] = {}
        for text, formula in formulas.items():
            value = jnp.atleast_1d(formula.of(reduced))
            if is_each and formula.used & set(REDUCTIONS):
                found |= {f"{text} of {name}": value[k] for k, name in enumerate(names)}
            else:
                found[text] = value[0]
        for where, point in points.items():
            value = grid.at(values, *point)
            labels = [f"{of} of " * (of not in (None, "u")) + name for name in names]
            labels = labels if is_each else [pointwise.text]
            found |= {f"{label} at {where}": value[k] for k, label in enumerate(labels)}
        return found

    return evaluate


def _points(texts: Sequence[str], problem: Problem) -> dict[str, Sequence[Any]]:
    """The arguments of `grid.at`, by their labels."""
    if nodes := node_names(problem):
        positions_of(texts, nodes, "--at")
        return {text: [text] for text in texts}
    try:
        points = [Listed(click.FLOAT).convert(text, None, None) for text in texts]
    except click.BadParameter:
        points = [[]]
    if any(len(point) != np.size(problem.length) for point in points):
        raise ValueError("--at needs one coordinate for each number in --length.")
    return {",".join(f"{x:g}" for x in point): point for point in points}


def _chosen_nodes(names: Sequence[str], problem: Problem) -> np.ndarray | None:
    if not names:
        return None
    if (nodes := node_names(problem)) is None:
        raise ValueError("--among chooses nodes of a network; on a grid, use x, y and z in --of.")
    return np.isin(np.arange(len(nodes)), positions_of(names, nodes, "--among"))


def _reduced(kind: str, values: Array, grid: GridView, is_among: np.ndarray | None) -> Array:
    """One number for each row."""
    is_counted = grid.cells > 0 if is_among is None else is_among
    if kind in ("min", "max"):
        reduce, neutral = (jnp.min, jnp.inf) if kind == "min" else (jnp.max, -jnp.inf)
        return reduce(jnp.where(is_counted[None], values, neutral).reshape(len(values), -1), 1)
    if is_among is None:
        return (grid.integral if kind == "total" else grid.mean)(values)
    total = grid.integral(jnp.where(is_among[None], values, 0))
    return total if kind == "total" else total / float(grid.cells[is_among].sum())
