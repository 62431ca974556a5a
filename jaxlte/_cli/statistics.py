"""Statistics of a field, as formulas."""

from collections.abc import Callable, Sequence

import click
import jax.numpy as jnp
from jaxtyping import Array

from .._equation.formula import Formula
from .._equation.grid import COORDINATES
from .._tolerance.grid_view import GridView

REDUCTIONS = ("mean", "total", "min", "max")

of_option = click.option(
    "--of", default="u", help=f"The formula in u, x, y and z that {', '.join(REDUCTIONS)} reduce."
)


def field_formulas(
    option: str, texts: Sequence[str], of: str, ndim: int, points: Sequence[Sequence[float]] = ()
) -> Callable[[Array, GridView], dict[str, Array]]:
    """`total` integrates the formula `of` over the domain; `mean` divides that by the volume."""
    pointwise = Formula("--of", of, "u", COORDINATES[:ndim])
    formulas = {text: Formula(option, text, "mean", REDUCTIONS) for text in texts}
    if any(len(point) != ndim for point in points):
        raise ValueError("--at needs one coordinate for each number in --length.")

    def evaluate(u: Array, grid: GridView) -> dict[str, Array]:
        place = {
            name: getattr(grid, name + "s").reshape(-1, *[1] * (ndim - 1 - k))[(None,) * k]
            for k, name in enumerate(COORDINATES)
            if name in pointwise.used
        }
        values, inside = pointwise(u, place), grid.cells > 0
        values = jnp.broadcast_to(values, u.shape)
        reduced = {
            "total": grid.integral(values),
            "mean": grid.mean(values),
            "min": jnp.min(values, where=inside, initial=jnp.inf),
            "max": jnp.max(values, where=inside, initial=-jnp.inf),
        }
        at = {f"{of} at {','.join(f'{x:g}' for x in p)}": grid.at(values, *p) for p in points}
        return {text: formula.of(reduced) for text, formula in formulas.items()} | at

    return evaluate
