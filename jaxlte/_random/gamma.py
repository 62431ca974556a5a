"""Gamma variates by Marsaglia and Tsang's rejection method, in masked rounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.fastmath import log, polynomial
from .._core.hints import stored
from .._core.shapes import Fields
from .._core.tracing import varying_like
from .streams import Stream
from .tally import ROUND_CAP, Tally, fault

# Blocks of a lane's stream below this belong to the caller.
_FIRST_BLOCK = 8
# A round fails less than once in twenty.
_MOST_ROUNDS = 64


class Gamma(NamedTuple):
    """`size * exp(-shrink)`, in two parts because a small shape underflows."""

    size: Fields
    shrink: Fields

    @property
    def value(self) -> Fields:
        return self.size * jnp.exp(-self.shrink)


def draw_gamma(stream: Stream, shape: Fields) -> tuple[Gamma, Tally]:
    """Gamma(shape) in each lane; a shape of 0 gives 0. The last axis counts paths."""
    dtype, is_needed = shape.dtype, (shape > 0) & jnp.isfinite(shape)
    d = jnp.where(is_needed, jnp.where(shape < 1, shape + 1, shape), 1) - 1 / 3
    nodes = tuple(range(shape.ndim - 1))

    def attempt(carry: tuple[Array, Fields, Array]) -> tuple[Array, Fields, Array]:
        number, size, trials = carry
        block = _FIRST_BLOCK + 1 + 2 * number
        w = stored(stream.normal(block, dtype) / (3 * jnp.sqrt(d)))
        is_accepted = (w > -1) & (stream.exponential(block + 1, dtype) > 3 * d * _excess(w))
        is_open = jnp.isnan(size)
        size = jnp.where(is_open & is_accepted, d * (1 + w) ** 3, size)
        return number + 1, size, trials + is_open.sum(axis=nodes, dtype=jnp.uint32)

    def is_unfinished(carry: tuple[Array, Fields, Array]) -> Array:
        return jnp.isnan(carry[1]).any() & (carry[0] < _MOST_ROUNDS)

    counts = jnp.zeros(shape.shape[-1], jnp.uint32)
    start = jnp.uint32(0), jnp.where(is_needed, jnp.nan, jnp.zeros_like(shape)), counts
    _, size, trials = lax.while_loop(is_unfinished, attempt, varying_like(start, stream, shape))
    # Gamma(a) is Gamma(a + 1) U^(1/a).
    shrink = jnp.where(shape < 1, stream.exponential(_FIRST_BLOCK, dtype) / shape, 0)
    rejections = trials - is_needed.sum(axis=nodes, dtype=jnp.uint32)
    tally = Tally(trials, rejections, fault(ROUND_CAP, jnp.isnan(size).any(axis=nodes)))
    return Gamma(size, jnp.where(is_needed, shrink, jnp.inf)), tally


def _excess(w: Fields) -> Fields:
    """w - w²/2 + w³/3 - log(1 + w), which large shapes need without cancellation."""
    terms = 24 if w.dtype == jnp.float64 else 11
    series = w**4 * polynomial([1 / (k + 4) for k in range(terms)], -w)
    direct = w * (1 - w * (0.5 - w / 3)) - log(jnp.maximum(1 + w, jnp.finfo(w.dtype).tiny))
    return jnp.where(jnp.abs(w) < 0.25, series, direct)
