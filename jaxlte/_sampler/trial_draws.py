"""Which of a lane's random numbers a trial uses for what."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._core import bits
from .._core.hints import stored
from .._random.streams import Stream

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


def first_words(stream: Stream, dtype: np.dtype) -> FirstWords:
    high, packed = stream.block(_FIRST_TRIAL)
    low = stream.block(_FIRST_TRIAL_LOW)[0] if dtype == np.float64 else high
    return FirstWords(high, low, packed)


class Draws(NamedTuple):
    """The random numbers of one round."""

    normals: Iterable[Float[Array, "buffer"]]  # proposal, bridge
    uniforms: Iterable[Float[Array, "buffer"]]  # sign, first gap, thinning, next gap


def round_draws(
    stream: Stream, number: Int[Array, ""], first: FirstWords, dtype: np.dtype, stack: bool = True
) -> Draws:
    """Round 0 continues the first trial: a lane that drew it afresh would bias the law.

    Stacked in rows they take XLA fewer kernels, but a Pallas kernel needs them one by one.
    """
    block = number.astype(jnp.uint32) * 6 + _ROUNDS

    def normal(row: Array, low_word: Array) -> Array:
        is_first = (number == 0) & (row == 0)
        # Drawing `first.high` again here, and not passing it in, saves a kernel.
        high, low = stream.block(jnp.where(is_first, _FIRST_TRIAL, block + row))
        return stored(bits.normal(high, jnp.where(is_first, low_word, low), dtype))

    def uniform(row: Array, sign: Array, gap: Array) -> Array:
        new = bits.uniform(*stream.block(block + row + 2), dtype)
        refined = jnp.where(row == 0, sign, gap) + new * LEADING
        return stored(jnp.where((number == 0) & (row < 2), refined, new))

    sign, gap = first.uniforms(dtype)
    if stack:
        rows = lax.broadcasted_iota(np.uint32, (4, 1), 0)
        return Draws(normal(rows[:2], first.low[None]), uniform(rows, sign[None], gap[None]))
    each = [jnp.full_like(first.high, row) for row in range(4)]
    return Draws([normal(k, first.low) for k in each[:2]], [uniform(k, sign, gap) for k in each])


def probe_draws(stream: Stream, dtype: np.dtype) -> tuple[Array, Array]:
    """The probe's time and its normal."""
    first, second = stream.block(_PROBE)
    return bits.uniform(first, second, dtype), bits.normal(second, first, dtype)
