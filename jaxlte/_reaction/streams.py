"""Which random numbers a lane uses for what."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Key, UInt32

from .._core import bits
from .._core.fastmath import stored

# Blocks of a lane's random stream. The first trial and the probe own those below `_ROUNDS`.
_FIRST_TRIAL, _FIRST_TRIAL_LOW, _PROBE, LINE_PROBE, _ROUNDS = range(5)
# The resolution of the first trial's uniforms. A lane that needs more bits is undecided.
LEADING = 2.0**-16


class FirstWords(NamedTuple):
    """The bits of a first trial: two words for its normal, and one for two uniforms."""

    high: bits.Words
    low: bits.Words  # read in float64 only
    packed: bits.Words

    def uniforms(self, dtype: np.dtype) -> tuple[Array, Array]:
        """For the sign and the first gap, rounded down."""
        halves = self.packed >> np.uint32(16), self.packed & np.uint32(0xFFFF)
        sign, gap = (half.astype(jnp.int32).astype(dtype) * LEADING for half in halves)
        return sign, gap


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

    def first_words(self, dtype: np.dtype) -> FirstWords:
        high, packed = self.block(_FIRST_TRIAL)
        low = self.block(_FIRST_TRIAL_LOW)[0] if dtype == np.float64 else high
        return FirstWords(high, low, packed)


class Draws(NamedTuple):
    normals: Float[Array, "2 buffer"]  # proposal, bridge
    uniforms: Float[Array, "4 buffer"]  # sign, first gap, thinning, next gap


def round_draws(
    stream: Stream, number: Int[Array, ""], first: FirstWords, dtype: np.dtype
) -> Draws:
    """Round 0 continues the first trial: a lane that drew it afresh would bias the law."""
    row = lax.broadcasted_iota(np.uint32, (4, 1), 0)
    blocks = number.astype(jnp.uint32) * 6 + _ROUNDS + row
    is_first = (number == 0) & (row[:2] == 0)
    # Drawing `first.high` again here, and not passing it in, saves a kernel.
    high, low = stream.block(jnp.where(is_first, _FIRST_TRIAL, blocks[:2]))
    uniforms = bits.uniform(*stream.block(blocks + 2), dtype)
    sign, gap = first.uniforms(dtype)
    refined = jnp.where(row == 0, sign[None], gap[None]) + uniforms * LEADING
    return Draws(
        stored(bits.normal(high, jnp.where(is_first, first.low[None], low), dtype)),
        stored(jnp.where((number == 0) & (row < 2), refined, uniforms)),
    )


def probe_draws(stream: Stream, dtype: np.dtype) -> tuple[Array, Array]:
    """The probe's time and its normal."""
    first, second = stream.block(_PROBE)
    return bits.uniform(first, second, dtype), bits.normal(second, first, dtype)
