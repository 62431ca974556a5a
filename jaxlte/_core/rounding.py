"""Sums that lose nothing on average, however small the increment.

Rounding to the nearest float32 drops an increment below half an ulp, in every step. Here a dither
of up to half an ulp, new in each step, takes the sum to its farther neighbour just often enough.
"""

from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .hints import stored
from .tracing import Numeric, working_dtype
from .trees import replaced

T = TypeVar("T")

_GOLDEN = np.uint32(0x9E3779B9)
# So many golden turns make one of √2 - 1.
_FAR = np.uint32(0x7713F11F)
_SIGN_AND_EXPONENT = np.uint32(0xFF800000)
_BELOW_ONE = np.float32(1 - 2.0**-24)
# Takes a signed word to just under half an ulp of 1, which alone moves nothing.
_ULPS = np.float32(2.0**-55) * _BELOW_ONE


class Rounding(eqx.Module):
    """A reaction's rounding. The golden ratio spreads its steps, so a slow drift errs by ulps."""

    step: Array | None = None  # None and 0 round to the nearest

    def add(self, u: Array, change: Array) -> Array:
        """One of the two floats around the true sum, so it passes no bound which that does not."""
        if self.step is None or jnp.result_type(u, change) != np.float32:
            return u + change
        # Read through a cheap operation, as in `fusible`.
        back = -change
        nearest = u - back
        # Not a bitcast, which loses the sign in a Pallas kernel.
        word = self._word(self.step, u).astype(jnp.int32)
        # Below a power of two the floats lie twice as close.
        side = _bits(nearest * jnp.where(word < 0, _BELOW_ONE, np.float32(1)))
        power = lax.bitcast_convert_type(side & _SIGN_AND_EXPONENT, jnp.float32)
        return u + (power * (word.astype(jnp.float32) * _ULPS) - back)

    def again(self, number: Numeric) -> Self:
        """An unrelated one for each further sum in the same step."""
        if self.step is None:
            return self
        far = self.step + jnp.asarray(number).astype(jnp.uint32) * _FAR
        return type(self)(jnp.where(self.step == 0, self.step, far))

    def _word(self, step: Array, u: Array) -> Array:
        return step * _GOLDEN


class RandomRounding(Rounding):
    """Transport's rounding. Its increments answer to the last ones, and lock on to any pattern.

    Equal values round alike, which keeps a field's symmetries.
    """

    def _word(self, step: Array, u: Array) -> Array:
        slope = _hashed(step)
        return _bits(u) * slope + _hashed(slope)


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x.astype(jnp.float32), jnp.uint32)


def _hashed(word: Array) -> Array:
    for factor in (_GOLDEN, np.uint32(0x7FEB352D), np.uint32(0x846CA68B)):
        word = word * factor
        word = word ^ (word >> 16)
    return word


NEAREST = Rounding()


def digest(u: Array) -> Array:
    """For each path, a number that changes with any of its values."""
    return _hashed(_bits(u)).astype(jnp.int32).sum(range(u.ndim - 1), jnp.int32, keepdims=True)


def steps_in(time: Numeric, dt: Numeric) -> Array:
    return jnp.round(lax.stop_gradient(time / dt)).astype(jnp.int32)


class Turn(eqx.Module):
    """The number of a part's step, for whether it is odd."""

    step: Array | None = None

    @property
    def is_odd(self) -> Array:
        return jnp.array(False) if self.step is None else self.step % 2 == 1


def later(tree: T, steps: Numeric) -> T:
    """The same parts, as they are this many steps on. Float64 needs no other rounding."""
    counting = (Rounding, Turn) if working_dtype() == np.float32 else (Turn,)

    def counts(node: Any) -> bool:
        return isinstance(node, counting)

    if not any(map(counts, jax.tree.leaves(tree, is_leaf=counts))):
        return tree
    count = stored(jnp.asarray(steps, jnp.int32)).astype(jnp.uint32)

    def moved(node: Any) -> Any:
        return type(node)(count if node.step is None else node.step + count)

    return replaced(tree, counting, moved)
