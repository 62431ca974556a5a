"""Values that are given at some times, and are linear or constant between them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .tracing import Numeric, known, to_working

# The search for events passes over a program of this name, as its times are known.
PROGRAM_NAME = "_read_timetable"


class Timetable(eqx.Module):
    """A function of the time. Beyond its ends it holds its first or last value."""

    times: Numeric
    values: Numeric  # with a first axis of the times
    is_stepped: bool = eqx.field(static=True, default=False)  # it takes the nearest value
    # Each value lasts until the next time.
    hold: bool = eqx.field(static=True, default=False, metadata={"is_later": True})

    def __call__(self, t: Numeric) -> Numeric:
        """At one time, or with a first axis for several. On the host, if nothing is traced."""
        if known((self, t)) is None:
            return _read_timetable(to_working(self), t)
        times, t = np.asarray(self.times), np.asarray(t)
        index = np.clip(np.searchsorted(times, t, "right") - 1, 0, len(times) - 2)
        return self._between(np, index, t)

    @property
    def shapes(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.values.shape[1:], self.values.dtype)

    def _between(self, xp: Numeric, index: Numeric, t: Numeric) -> Numeric:
        times, values = xp.asarray(self.times), xp.asarray(self.values)
        if self.hold:
            return values[index + (t >= times[index + 1])]
        # In float32 two close times may round to one.
        gap = xp.maximum(times[index + 1] - times[index], 1e-30)
        share = xp.clip((t - times[index]) / gap, 0, 1)
        if self.is_stepped:
            return values[index + (share >= 0.5)]
        share = share.reshape(*share.shape, *[1] * (values.ndim - 1))
        return values[index] + share * (values[index + 1] - values[index])


@jax.jit
def _read_timetable(table: Timetable, t: Array) -> Array:
    # Counting is one small kernel, where bisection would be a loop.
    index = jnp.searchsorted(table.times[1:-1], t, "right", method="compare_all")
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return table._between(jnp, index, t)
