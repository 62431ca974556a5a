"""A user's scalar function, applied over whole fields."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._core.tracing import Numeric, shaped, working_dtype
from .enclosure import enclosure
from .magnitude import magnitude
from .staging import Staged, stage
from .timed import Timed, is_timed, now


class Pointwise(eqx.Module):
    """A function of one number and of some others that differ by node or by time."""

    function: Staged  # its last constants stand for `local`
    local: list[Numeric | Timed]

    @classmethod
    def of(
        cls, function: Callable[..., Array], shared: PyTree, local: PyTree = None
    ) -> "Pointwise":
        """From `function(shared, local, u)`, which sees one entry of each array in `local`."""
        leaves, structure = jax.tree.flatten(local, is_leaf=is_timed)
        scalars = jax.tree.unflatten(structure, [np.zeros((), working_dtype())] * len(leaves))
        return cls(stage(function, shaped(), shared, scalars), leaves)

    def spread(self, like: Array) -> "Pointwise":
        """The same, with its numbers repeated for each entry.

        Their cotangents from several calls are then added first, and summed over the field once.
        """
        constants = self.function.constants[: len(self.function.constants) - len(self.local)]
        if any(jnp.ndim(constant) for constant in constants):
            return self
        spread = [jnp.broadcast_to(constant, like.shape) for constant in constants]
        return Pointwise(self.function, [*spread, *self.local])

    def __call__(self, u: Numeric) -> Array:
        return jnp.vectorize(lambda x, *site: self.function.at_site(*site)(x))(
            u, *map(now, self.local)
        )

    def magnitude(self, u: Numeric) -> Array:
        """The size of the terms in each value, to which its rounding error is proportional."""
        return _magnitudes(*lax.stop_gradient((self, u)))

    def enclosure(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Its limits between two points, in either order, if `can_enclose` its function."""

        def entry(first: Array, second: Array, *local: Array) -> tuple[Array, Array]:
            return enclosure(self.function.at_site(*local), first, second)

        signature = "()," * len(self.local) + "(),()->(),()"
        return jnp.vectorize(entry, signature=signature)(first, second, *map(now, self.local))


@jax.jit
def _magnitudes(function: Pointwise, u: Numeric) -> Array:
    def entry(*point: Array) -> Array:
        return magnitude(lambda x, *site: function.function.at_site(*site)(x), *point)

    return jnp.vectorize(entry)(u, *map(now, function.local))
