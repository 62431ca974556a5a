"""The pointwise test functions of a convergence study."""

from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.bounds import anchor, is_finite
from .._formulas.formula import Formula
from .._models.field_checks import check_one_node
from .._models.models import Model, bounds_of, species_of
from .._models.vector_fields import VectorField

Values = Float[Array, "*shape"]
Pointwise = Callable[[Values], Values]
TestFunctions = str | Sequence[str | Pointwise] | Mapping[str, str | Pointwise]


def _f1(x: Values) -> Values:
    return jnp.exp(-jnp.abs(x))


def _f2(x: Values) -> Values:
    # Constant beyond the bounds, where only the Euler schemes go.
    size = jnp.minimum(jnp.abs(x), 1)
    return (size * jnp.sqrt((1 - size) * (1 + size)) + jnp.arcsin(size)) / 2


_PAPERS = {"F1": _f1, "F2": _f2}


def resolve_test_functions(functions: TestFunctions, model: Model) -> dict[str, Pointwise]:
    """ "F1" and "F2" act on u scaled to [-1, 1]; formulas and functions act on u itself."""
    if not isinstance(functions, Mapping):
        listed = [functions] if isinstance(functions, str) or callable(functions) else functions
        functions = {f if isinstance(f, str) else getattr(f, "__name__", "F"): f for f in listed}
        if len(functions) < len(listed):
            raise ValueError("test_functions repeats a name; pass a dict of names and functions.")
    if not functions:
        raise ValueError("test_functions is empty; give 'F1', 'F2', formulas or functions.")
    names, pairs = species_of(model) or (), np.reshape(bounds_of(model), (-1, 2)).tolist()
    scales = [((a + b) / 2, (b - a) / 2) if is_finite((a, b)) else anchor((a, b)) for a, b in pairs]

    def scaled(u: Values) -> Values:
        middle, half = np.array(scales, u.dtype).T.reshape(2, -1, *[1] * (u.ndim - 1))
        return (u - middle) / half

    def resolve(name: str, source: str | Pointwise) -> Pointwise:
        if not isinstance(source, str):
            check_one_node(f"test function {name!r}", VectorField.in_u(source), None)
            return jnp.vectorize(source)
        if source in _PAPERS:
            return lambda u: _PAPERS[source](scaled(u))
        formula = Formula(f"test function {name!r}", source, "u", names)

        def value(u: Values) -> Values:
            each = {name: u[k : k + 1] for k, name in enumerate(names)}
            return jnp.broadcast_to(formula.of({"u": u} | each), u.shape)

        return value

    return {name: resolve(name, source) for name, source in functions.items()}
