"""An equation's drift and noises at many states, on the host wherever they are known."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.tracing import Numeric, detached, enable_x64, known, numpy_rules, working_dtype
from .._expression.on_numpy import OnHost
from .._expression.staging import Staged
from .equation import AtSite, Equation


@dataclasses.dataclass(frozen=True, eq=False)
class Probe:
    """An equation as one function, which gives the drift and then each noise's coefficients."""

    equation: Equation
    function: Staged  # its last constants stand for the site

    @classmethod
    def of(cls, equation: Equation, dtype: np.dtype) -> "Probe":
        return cls(equation, equation.staged(_all_fields, dtype, shape=(len(equation.limits),)))

    def detached(self) -> "Probe":
        return Probe(self.equation, detached(self.function))

    def __call__(self, u: Numeric, sites: Sequence[Numeric] = ()) -> Numeric:
        """Of shape `(*points, fields, species)`, for states along a last axis.

        `sites` broadcast over the points.
        """
        points = np.broadcast_shapes(u.shape[:-1], *map(np.shape, sites))
        shape = *points, len(self.equation.fields), u.shape[-1]
        if known((self.function, u, sites)) is not None:
            states = np.broadcast_to(u, (*points, shape[-1])).reshape(-1, shape[-1])
            columns = (np.broadcast_to(x, points).ravel() for x in sites)
            return np.stack(OnHost.of(self.function)(*columns, states), axis=1).reshape(shape)
        dtype, working = self.function.shapes[0].dtype, working_dtype()
        with enable_x64(dtype == np.float64), numpy_rules():
            flat = (jnp.broadcast_to(x, points).ravel().astype(dtype) for x in sites)
            rows = jnp.broadcast_to(u, (*points, shape[-1])).reshape(-1, shape[-1]).astype(dtype)
            return _values(self.function, rows, *flat).reshape(shape).astype(working)


def _all_fields(equation: AtSite, u: Array) -> list[Array]:
    return [equation(index, u) for index in range(len(equation.fields))]


@jax.jit
def _values(function: Staged, u: Array, *sites: Array) -> Array:
    return jax.vmap(lambda u, *site: jnp.stack(function.at_site(*site)(u)))(u, *sites)
