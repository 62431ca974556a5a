"""The strength of the noise at each node."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._core.tracing import Numeric
from .._expression.timed import Timed, now
from .._sampler.unit_sde import FIXED


class Amplitude(eqx.Module):
    """The factor of g dB at each node. Where nodes share a few levels, each is prepared once."""

    values: Numeric  # for each level; it may be `Timed`
    levels: Numeric  # of each node, or `FIXED`, with a last axis of 1 for the paths
    is_per_node: bool = eqx.field(static=True, default=False)

    @property
    def is_free(self) -> Numeric:
        return self.levels != FIXED

    @property
    def is_plain(self) -> bool:
        """Whether it has few levels, which stay the same."""
        return not (self.is_per_node or isinstance(self.values, Timed))

    def spread(self, values: Array) -> Array:
        """Each node's entry of `values`, and 0 where it is fixed."""
        if self.is_per_node:
            return jnp.where(self.is_free, values.reshape(self.levels.shape), 0)
        # Selecting fuses, where a gather would be a kernel of its own.
        result = jnp.zeros(self.levels.shape, values.dtype)
        for level in range(len(values)):
            result = jnp.where(self.levels == level, values[level], result)
        return result

    def times(self, factor: Array) -> "Amplitude":
        """With a factor for each lane, or for those that it broadcasts over."""
        nodes = self.at_nodes()
        values = factor * nodes.reshape(*[1] * (factor.ndim - nodes.ndim), *nodes.shape)
        lanes = jnp.arange(values.size, dtype=jnp.int32).reshape(values.shape)
        is_free = jnp.broadcast_to(self.is_free, values.shape)
        return Amplitude(values, jnp.where(is_free, lanes, FIXED), is_per_node=True)

    def at_nodes(self, factor: Numeric = 1.0) -> Array:
        return self.spread(now(self.values) * factor)
