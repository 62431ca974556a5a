"""What a reaction is built from."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.staging import Pointwise, stage
from .._core.tracing import Numeric, to_working, working_dtype
from .._equation.models import Model
from .law import FIXED


class Amplitude(eqx.Module):
    """noise / sqrt(cell) at each node. Nodes share a few levels, so each is prepared once."""

    values: Numeric  # for each level
    levels: Numeric  # of each node, or `FIXED`, with a last axis of 1 for the paths

    @property
    def is_free(self) -> Numeric:
        return self.levels != FIXED

    def spread(self, values: Array) -> Array:
        """Each node's entry of `values`, and 0 where it is fixed."""
        if len(values) == self.levels.size > 1:
            return jnp.where(self.is_free, values.reshape(self.levels.shape), 0)
        # Selecting fuses, where a gather would be a kernel of its own.
        result = jnp.zeros(self.levels.shape, values.dtype)
        for level in range(len(values)):
            result = jnp.where(self.levels == level, values[level], result)
        return result


class Setting(NamedTuple):
    model: Model
    amplitude: Amplitude
    step: Numeric
    # A typical step and cell size, known even when the true ones are traced.
    nominal: tuple[float, float]
    platform: str
    is_open: bool  # the run may be differentiated
    is_static: bool  # branches should be settled while tracing, even if that compiles more often

    def coefficient(self, name: str) -> Pointwise:
        like = jax.ShapeDtypeStruct((), working_dtype())
        return Pointwise(stage(lambda m, u: getattr(m, name)(u), like, to_working(self.model)))


def one_node(noise: Numeric) -> Amplitude:
    return Amplitude(noise[None], np.zeros((1, 1), np.int32))
