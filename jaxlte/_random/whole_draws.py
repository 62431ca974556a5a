"""Binomial and Poisson draws, exact from the smallest mean up to two billion.

A small mean is drawn by inversion, and a large one by Hörmann's transformed rejection (BTRS; J.
Stat. Comput. Simul. 46, 101). Its test is written in the distance from the mode, so float32 loses
no digits to log-factorials. Poisson's law is the limit in which the trials are endless.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy import special

from .._core import bits
from .._core.compaction import Marked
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
# A branchless draw takes so many rounds of terms, and of proposals. One in a billion needs more.
_FIXED_TERMS, _FIXED_PROPOSALS = 6, 17
# Once so small a share of the lanes is undecided, they go on alone.
_STRAGGLERS = 32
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
    is_branchless: bool = False,
) -> Counts:
    """One program for both. NaN gives 0.

    If it `is_branchless` it has no branch, for which a GPU would wait. It then gives -1 in the
    rare lane that needs more rounds, and else the same count.
    """
    shape = jnp.broadcast_shapes(stream.node.shape, stream.key[0].shape, jnp.shape(p), jnp.shape(n))
    is_flipped = ~jnp.asarray(is_poisson) & (p > q)
    p = jnp.where(is_poisson, 0, jnp.minimum(p, q))
    mean = jnp.where(is_poisson, mean, n.astype(p.dtype) * p)
    n = jnp.where(is_poisson, MOST_COUNT, n)
    law = _Law(*(jnp.broadcast_to(x, shape) for x in (n, p, mean)))
    block = jnp.asarray(draw).astype(jnp.uint32) * np.uint32(_BLOCKS_FOR_A_DRAW)
    is_small, fits = (law.mean > 0) & (law.mean < LEAST_REJECTED), ~(law.mean >= 0.999 * MOST_COUNT)
    count = varying_like(jnp.where(fits, 0, -1).astype(jnp.int32), law, stream)
    for method, lanes in (_inverted, is_small), (_rejected, fits & (law.mean >= LEAST_REJECTED)):

        def drawn(count: Counts, method: Any = method, lanes: Array = lanes) -> Counts:
            return jnp.where(lanes, method(stream, block, law, lanes, is_branchless), count)

        count = (
            drawn(count) if is_branchless else lax.cond(anywhere(lanes), drawn, lambda x: x, count)
        )
    return jnp.where(is_flipped & (count >= 0), n - count, count)


class _Law(NamedTuple):
    n: Counts
    p: Values  # at most 1/2; 0 for Poisson's law
    mean: Values


def _inverted(
    stream: Stream, block: Array, law: _Law, is_wanted: Array, is_branchless: bool
) -> Counts:
    """From the upper end of the law, where a uniform has the digits that a tiny mean needs."""
    n, p, mean = law
    none, some = decay(fusible(mean * _log_ratio(-p)))
    left = some - bits.uniform(*stream.block(block), p.dtype)
    left, odds = jnp.where(is_wanted, left, -1), fusible(1 / (1 - p))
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
    start = varying_like(start, left)
    if is_branchless:
        _, count, left, _ = lax.fori_loop(0, _FIXED_TERMS, lambda _, x: terms(x), start)
        return jnp.where(left >= 0, -1, jnp.minimum(count, n))
    return jnp.minimum(lax.while_loop(lambda x: anywhere(x[2] >= 0), terms, start)[1], n)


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


def _rejected(
    stream: Stream, block: Array, law: _Law, is_wanted: Array, is_branchless: bool
) -> Counts:
    law = law._replace(mean=jnp.where(is_wanted, law.mean, LEAST_REJECTED))
    attempt = functools.partial(_attempt, stream, hat := Hat.of(*law))
    start = varying_like((block + 1, jnp.where(is_wanted, jnp.nan, 0 * law.mean)), hat, stream)
    if is_branchless:
        j = lax.fori_loop(0, _FIXED_PROPOSALS, lambda _, x: attempt(x), start)[1]
    else:
        few = law.mean.size // _STRAGGLERS * (law.mean.size >= _STRAGGLERS**2)
        block, j = lax.while_loop(lambda x: anywhere(jnp.isnan(x[1]).sum() > few), attempt, start)
        j = _finished(stream, block, law, j, few) if few else j
    count = jnp.floor(law.mean + law.p).astype(jnp.int32) + j.astype(jnp.int32)
    return jnp.where(jnp.isnan(j), -1, count)


def _attempt(stream: Stream, hat: Hat, carry: tuple[Array, Values]) -> tuple[Array, Values]:
    """A lane's distance from the mode is NaN until a proposal is accepted."""
    block, found = carry
    high, low = stream.block(block)
    fine: Any = stream.block(block + 1) if found.dtype == np.float64 else (np.uint32(2**31),) * 2
    edge = bits.uniform(high >> np.uint32(1), fine[0], found.dtype)
    j = hat.proposal(edge, high & np.uint32(1) == 1)
    is_taken = hat.log_acceptance(edge, j, bits.uniform(low, fine[1], found.dtype)) >= 0
    return block + 2, jnp.where(jnp.isnan(found) & is_taken, j, found)


def _finished(stream: Stream, block: Array, law: _Law, found: Values, few: int) -> Values:
    """The rounds of at most `few` undecided lanes, which keep their own random numbers."""
    lanes = Marked.of(jnp.isnan(found)).lanes(jnp.arange(few, dtype=jnp.int32), "scan")

    def picked(values: Array) -> Array:
        return jnp.broadcast_to(values, found.shape).ravel().at[lanes].get(mode="clip")

    stream, law = jax.tree.map(picked, (stream, law))
    attempt = functools.partial(_attempt, stream, Hat.of(*law))
    start = block, jnp.where(lanes < found.size, jnp.nan, 0 * law.mean)
    rest = lax.while_loop(lambda x: anywhere(jnp.isnan(x[1])), attempt, start)[1]
    return found.ravel().at[lanes].set(rest, mode="drop").reshape(found.shape)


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
