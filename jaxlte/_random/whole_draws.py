"""Binomial and Poisson draws, exact from the smallest mean up to two billion.

A small mean is drawn by inversion, and a large one by Hörmann's transformed rejection (BTRS; J.
Stat. Comput. Simul. 46, 101). Its test is written in the distance from the mode, so float32 loses
no digits to log-factorials. Poisson's law is the limit in which the trials are endless.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy import special

from .._core import bits
from .._core.fastmath import decay, log, polynomial
from .._core.hints import fusible
from .._core.side_by_side import anywhere
from .._core.tracing import Numeric, varying_like
from .streams import Stream

Values = Float[Array, "*lanes"]
Counts = Int[Array, "*lanes"]

MOST_COUNT = 2**31 - 1
# From this mean on, the hat of BTRS covers the law.
LEAST_REJECTED = 10
_BLOCKS_FOR_A_DRAW, _TERMS_AT_ONCE = 1024, 6
_STIRLING = [special.bernoulli(2 * k)[-1] / (2 * k * (2 * k - 1)) for k in range(1, 8)]


def binomial(stream: Stream, draw: Numeric, n: Counts, p: Values, q: Values) -> Counts:
    """`q` is 1 - p, with its own digits. Each `draw` below 2²² has its own random numbers."""
    return binomial_or_poisson(stream, draw, n, p, q, False, 0.0)


def poisson(stream: Stream, draw: Numeric, mean: Values) -> Counts:
    """It is negative if it would not fit."""
    return binomial_or_poisson(stream, draw, jnp.int32(0), 0 * mean, 0 * mean, True, mean)


def binomial_or_poisson(
    stream: Stream,
    draw: Numeric,
    n: Counts,
    p: Values,
    q: Values,
    is_poisson: Numeric,
    mean: Numeric,
) -> Counts:
    """One program for both. NaN gives 0."""
    shape = jnp.broadcast_shapes(stream.node.shape, stream.key[0].shape, jnp.shape(p), jnp.shape(n))
    is_flipped = ~jnp.asarray(is_poisson) & (p > q)
    p = jnp.where(is_poisson, 0, jnp.minimum(p, q))
    mean = jnp.where(is_poisson, mean, n.astype(p.dtype) * p)
    n = jnp.where(is_poisson, MOST_COUNT, n)
    law = _Law(*(jnp.broadcast_to(x, shape) for x in (n, p, mean)))
    block = jnp.asarray(draw).astype(jnp.uint32) * np.uint32(_BLOCKS_FOR_A_DRAW)
    is_large = (mean >= LEAST_REJECTED) & (mean < 0.999 * MOST_COUNT)
    zeros = varying_like(jnp.zeros(shape, jnp.int32), law, stream)
    count = lax.cond(
        anywhere((mean > 0) & (mean < LEAST_REJECTED)),
        lambda: _inverted(stream, block, law),
        lambda: zeros,
    )
    count = lax.cond(
        anywhere(is_large),
        lambda: jnp.where(is_large, _rejected(stream, block + 1, law, is_large), count),
        lambda: count,
    )
    count = jnp.where(mean >= 0.999 * MOST_COUNT, -1, count)
    return jnp.where(is_flipped, n - count, count)


class _Law(NamedTuple):
    n: Counts
    p: Values  # at most 1/2; 0 for Poisson's law
    mean: Values


def _inverted(stream: Stream, block: Array, law: _Law) -> Counts:
    """From the upper end of the law, where a uniform has the digits that a tiny mean needs."""
    n, p, mean = law
    none, some = decay(fusible(mean * _log_ratio(-p)))
    left = some - bits.uniform(*stream.block(block), p.dtype)
    left, odds = jnp.where(mean < LEAST_REJECTED, left, -1), fusible(1 / (1 - p))
    # The sum of the terms may fall short of 1 by its rounding, which the last ones then make up.
    least = np.finfo(p.dtype).eps / 4 * some

    def terms(carry: tuple[Array, Counts, Values, Values]) -> tuple[Array, Counts, Values, Values]:
        k, count, left, chance = carry
        for _ in range(_TERMS_AT_ONCE):
            count += (left >= 0).astype(jnp.int32)
            chance, k = chance * (((mean - k * p) * odds) * (1 / (k + 1))), k + 1
            left -= jnp.maximum(chance, least)
        return k, count, left, chance

    start = jnp.zeros((), p.dtype), jnp.zeros(p.shape, jnp.int32), left, none
    count = lax.while_loop(lambda x: anywhere(x[2] >= 0), terms, varying_like(start, left))[1]
    return jnp.minimum(count, n)


class Hat(NamedTuple):
    """The proposals of BTRS, and their test."""

    a: Values
    b: Values
    height: Values
    beyond: Values  # the mean less the mode
    ours: Values  # the mode, plus 1
    others: Values  # the trials less the mode, plus 1; 0 for Poisson's law
    slope: Values
    offset: Values

    @classmethod
    def of(cls, n: Counts, p: Values, mean: Values) -> "Hat":
        spread, mode = jnp.sqrt(mean * (1 - p)), jnp.floor(mean + p)
        b, beyond, ours = 1.15 + 2.53 * spread, mean - mode, mode + 1
        others = jnp.where(p > 0, (n - mode.astype(jnp.int32)).astype(p.dtype) + 1, 0)
        mine, theirs = (beyond - 1) / ours, jnp.where(p > 0, (-beyond - 1) / others, 0)
        slope = mine * _log_ratio(mine) - theirs * _log_ratio(theirs)
        offset = _stirling_error(ours) + jnp.where(p > 0, _stirling_error(others), 0)
        a, height = -0.0873 + 0.0248 * b + 0.01 * p, (2.83 + 5.1 / b) * spread
        return cls(a, b, height, beyond, ours, others, slope, offset)

    def proposal(self, edge: Values, is_up: Array) -> Values:
        """Its distance from the mode, for an `edge` that is uniform on (0, 1/2)."""
        distance = (2 * self.a / edge + self.b) * (0.5 - edge)
        return jnp.floor(jnp.where(is_up, distance, -distance) + (self.beyond + 0.5))

    def log_acceptance(self, edge: Values, j: Values, v: Numeric = 1.0) -> Values:
        """Over the uniform `v`. It is -inf outside the law's range."""
        theirs = jnp.where(self.others > 0, _log_step(self.others, -j), 0)
        law = _log_step(self.ours, j) + theirs + j * self.slope + self.offset
        hat = log(v * self.height * edge**2 / (self.a + self.b * edge**2))
        is_possible = (j > -self.ours) & (j < jnp.where(self.others > 0, self.others, 2.0**30))
        return jnp.where(is_possible, law - hat, -jnp.inf)


def _rejected(stream: Stream, block: Array, law: _Law, is_wanted: Array) -> Counts:
    mean, dtype = jnp.where(is_wanted, law.mean, LEAST_REJECTED), law.p.dtype
    hat = Hat.of(law.n, law.p, mean)

    def attempt(carry: tuple[Array, Values]) -> tuple[Array, Values]:
        block, found = carry
        high, low = stream.block(block)
        fine = stream.block(block + 1) if dtype == np.float64 else (np.uint32(2**31),) * 2
        edge = bits.uniform(high >> np.uint32(1), fine[0], dtype)  # type: ignore[arg-type]
        j = hat.proposal(edge, high & np.uint32(1) == 1)
        is_taken = hat.log_acceptance(edge, j, bits.uniform(low, fine[1], dtype)) >= 0  # type: ignore[arg-type]
        return block + 2, jnp.where(jnp.isnan(found) & is_taken, j, found)

    start = varying_like((block, jnp.where(is_wanted, jnp.nan, 0 * mean)), hat, stream)
    j = lax.while_loop(lambda x: anywhere(jnp.isnan(x[1])), attempt, start)[1]
    return jnp.floor(mean + law.p).astype(jnp.int32) + j.astype(jnp.int32)


def _arctanh_excess(s: Values) -> Values:
    """atanh(s) / s - 1, for |s| up to 1/3."""
    terms = range(17 if s.dtype == jnp.float64 else 7)
    return s * s * polynomial([1 / (2 * k + 3) for k in terms], s * s)


def _log_ratio(x: Values) -> Values:
    """log(1 + x) / x, for x from -1/2 to 1."""
    half = fusible(1 / (2 + x))
    return 2 * half * (1 + _arctanh_excess(x * half))


def _log_step(start: Values, j: Values) -> Values:
    """log(Γ(start) start^j / Γ(start + j)), without Stirling's error at `start`."""
    end = start + j
    s = fusible(j / (start + end))
    excess, far, is_near = _arctanh_excess(s), log(end / start), abs(s) < 1 / 3
    deviance = jnp.where(is_near, s * (j + 2 * end * excess), end * far - j)
    return jnp.where(is_near, s * (1 + excess), far / 2) - deviance - _stirling_error(end)


def _stirling_error(x: Values) -> Values:
    """log Γ(x) less Stirling's formula, for a whole x."""
    terms, listed = (7, 11) if x.dtype == jnp.float64 else (4, 3)
    inverse = fusible(1 / x)
    error = inverse * polynomial(list(map(float, _STIRLING[:terms])), inverse * inverse)
    for k in range(1, listed + 1):
        true = math.lgamma(k) - (k - 0.5) * math.log(k) + k - math.log(2 * math.pi) / 2
        error = jnp.where(x == k, true, error)
    return error
