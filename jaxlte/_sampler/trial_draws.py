"""Which of a lane's random numbers a trial uses for what."""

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
