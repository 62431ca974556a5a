"""The random numbers of each lane, which is one node of one path."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Key, UInt32

from .._core import bits
from .._core.hints import stored


def stored_words(keys: Key[Array, "paths"]) -> bits.KeyWords:
    """Fused with the step counter, a kernel can fail XLA's overlap check and run scalar."""
    first, second = bits.key_words(keys)
    return stored(first), stored(second)


class Stream(NamedTuple):
    """The random numbers of some lanes."""

    key: bits.KeyWords
    node: UInt32[Array, "*shape"]

    @classmethod
    def over(cls, keys: Key[Array, "paths"], u: Float[Array, "*nodes paths"]) -> "Stream":
        shape = (*u.shape[:-1], 1)
        strides = np.cumprod([1, *shape[:0:-1]], dtype=np.uint32)[::-1]
        axes = range(len(shape) - 1)
        node = sum(lax.broadcasted_iota(np.uint32, shape, k) * strides[k] for k in axes)
        first, second = (lax.expand_dims(word, axes) for word in stored_words(keys))
        return cls((first, second), jnp.asarray(node))

    def normal(self, block: Array | int, dtype: np.dtype) -> Array:
        high, low = self.block(block)
        return bits.normal(high, low, dtype)

    def normals(self, block: int, dtype: np.dtype) -> tuple[Array, Array]:
        """Two at once. Float64 also uses the next block."""
        high = self.block(block)
        low = self.block(block + 1) if dtype == np.float64 else high
        return stored(bits.normal(high[0], low[0], dtype)), stored(
            bits.normal(high[1], low[1], dtype)
        )

    def exponential(self, block: Array | int, dtype: np.dtype) -> Array:
        high, low = self.block(block)
        return bits.exponential(high, low, dtype)

    def block(self, number: Array | int) -> tuple[bits.Words, bits.Words]:
        return bits.threefry(self.key, self.node, number)
