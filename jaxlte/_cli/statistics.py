"""Statistics of a field, as formulas."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from .._core.tracing import to_working
from .._equation.domain import Domain
from .._equation.formula import Formula

REDUCTIONS = ("mean", "total", "min", "max")


def field_formulas(
    option: str, texts: Sequence[str], of: str, domain: Domain
) -> Callable[[Array], dict[str, Array]]:
    """`total` integrates the formula `of` over the domain; `mean` divides that by the volume."""
    place, cells = to_working((domain.sites.coordinates, domain.cells))
    pointwise = Formula("--of", of, "u", place)
    formulas = {text: Formula(option, text, "mean", REDUCTIONS) for text in texts}

    def evaluate(u: Array) -> dict[str, Array]:
        values, inside = pointwise(u, place), cells > 0
        total = jnp.sum(cells * values, where=inside)
        reduced = {
            "total": total,
            "mean": total / cells.sum(),
            "min": jnp.min(values, where=inside, initial=jnp.inf),
            "max": jnp.max(values, where=inside, initial=-jnp.inf),
        }
        return {text: formula.of(reduced) for text, formula in formulas.items()}

    return evaluate
