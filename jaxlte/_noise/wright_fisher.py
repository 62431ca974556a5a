"""g = √(x (1 - x)) on [0, 1]: genetic drift.

Of M lineages, L ~ Binomial(M, x) carry the allele, and the new share is Beta(L, M - L). Put the
lineages on M uniform points. If x lies outside the two outermost, it is lost or fixed. Otherwise
the others leave Beta(1 + L', M - 1 - L'), which is the squared first coordinate of a unit vector
in C² at a Beta(M - 1, 1) overlap with the present one. So nothing is rejected.
"""

import dataclasses
import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core import bits
from .._core.fastmath import chebyshev, decay, quarter_sine
from .._core.hints import fusible, stored
from .._core.shapes import Fields, Keys
from .._core.tracing import Numeric, detached, namespace, refuse_gradient, working_dtype
from .._expression.timed import Timed
from .._models.logit import Shares
from .._random import lineages
from .._random.streams import Stream
from .._random.tally import Tally
from .amplitude import Amplitude
from .law import NoiseLaw
from .node_sde import NodeSDE
from .square_root import NO_ROOT_GRADIENT

_NO_GRADIENT = NO_ROOT_GRADIENT.format("Wright-Fisher")
# Weaker noise moves a value by less than its rounding, even next to a bound at 0.
FAINTEST = 1e-30


class WrightFisher(NoiseLaw):
    """Wright–Fisher noise: the resampling of a share, which can be lost or fixed exactly."""

    series: Numeric | None  # of the lineages, in a column for each level; None if they change

    @classmethod
    def build(cls, node: NodeSDE, share: float) -> Self:
        amplitude, scale, bounds = cls._shared(node, share)
        return cls(amplitude, scale, bounds, None)._tabulated()

    def times(self, factor: Numeric) -> Self:
        law = dataclasses.replace(super().times(factor), series=None)
        return law if np.ndim(factor) else law._tabulated()

    def _tabulated(self) -> Self:
        if isinstance(values := self.amplitude.values, Timed):
            return self
        return dataclasses.replace(self, series=_neutral(values * self.scale))

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        refuse_gradient((u, self.roots), _NO_GRADIENT)
        stream = Stream.over(keys, u)
        series = _neutral(self.roots.ravel()) if self.series is None else self.series
        count = count_lineages(stream, self.amplitude, series, 1.0)
        start = Shares.of(u, self.bounds)
        # Work with the rarer allele, whose share keeps its digits.
        is_low, share = start.below <= 0.5, jnp.minimum(start.below, start.above)
        change, new, is_lost, is_fixed = resample(stream, share, count)
        near, far = (jnp.where(is_low, *ends) for ends in (self.bounds, self.bounds[::-1]))
        moved = self.rounding.add(u, (far - near) * change)
        moved = jnp.where(is_short(change, share), moved, placed(near, far, new, 1 - new))
        moved = jnp.where(is_lost, near, jnp.where(is_fixed, far, moved))
        return jnp.where(self.root**2 > FAINTEST, moved, u), Tally.zero(keys.shape)

    def excess(self, before: Fields, after: Fields) -> Fields:
        room = (before - self.bounds[0]) * (self.bounds[1] - before)
        return (after - before) ** 2 + room * jnp.expm1(-(self.root**2))


def _neutral(roots: Numeric) -> Numeric:
    xp, table = namespace(roots), lineages.neutral_table(8 * working_dtype().itemsize)
    tau = xp.clip(detached(roots) ** 2, FAINTEST, table.longest)

    def piece(coefficients: np.ndarray, share: Numeric) -> Numeric:
        x = xp.clip(2 * share - 1, -1, 1)
        polynomials = [xp.ones_like(x), x]  # Chebyshev's
        while len(polynomials) < coefficients.shape[1]:
            polynomials.append(2 * x * polynomials[-1] - polynomials[-2])
        basis = xp.stack(polynomials)
        if xp is np:
            return coefficients @ basis
        return jnp.matmul(coefficients.astype(tau.dtype), basis, precision="highest")

    short = piece(table.short, xp.sqrt(tau / table.knee))
    long = piece(table.long, xp.log(tau / table.knee) / math.log(table.longest / table.knee))
    rows = xp.where((tau < table.knee)[None], short, long)
    return xp.concatenate([rows[:1], rows[1:] / tau[None]])


def count_lineages(stream: Stream, amplitude: Amplitude, series: Array, lowest: Numeric) -> Fields:
    start, *rows = (amplitude.spread(row) for row in jnp.asarray(series))
    z, reach = stream.normal(0, series.dtype), lineages.reach(8 * series.dtype.itemsize)
    share = stored((z - start) * (2 / (reach - start)) - 1)
    above = jnp.maximum(jnp.ceil(chebyshev(rows, jnp.maximum(share, -1))), lowest + 1)
    return stored(jnp.where(share <= -1, lowest, above))


def resample(stream: Stream, x: Fields, count: Fields) -> tuple[Fields, Fields, Array, Array]:
    """Beta(L, M - L) as a change and as a value, and whether L is 0 or M."""
    others = jnp.maximum(count - 1, 1)
    first = stored(decay(stream.exponential(1, x.dtype) / jnp.maximum(count, 1))[1])
    last = stored(decay(stream.exponential(2, x.dtype) / others)[1] * (1 - first))  # from 1
    high, low = stream.block(3)
    more = stream.block(4) if x.dtype == jnp.float64 else (jnp.zeros_like(low),) * 2
    turn = stored(decay(bits.exponential(high, more[0], x.dtype) / others)[1])
    half_phase = stored(quarter_sine(bits.uniform(low, more[1], x.dtype)) ** 2)

    is_lost, is_fixed = x <= first, (1 - x <= last) | (count == 1)
    shifted = fusible((x * (first + last) - first) / jnp.maximum(1 - first - last, 1e-20))
    y = jnp.clip(x + shifted, 0, 1)  # outside only where it is not used
    kept, gained = fusible(jnp.sqrt((1 - turn) * y)), fusible(jnp.sqrt(turn * (1 - y)))
    change = shifted + turn * (1 - 2 * y) + 2 * kept * gained * (2 * half_phase - 1)
    new = jnp.minimum((kept - gained) ** 2 + 4 * kept * gained * half_phase, 1)
    return change, new, is_lost, is_fixed


def is_short(change: Fields, share: Fields) -> Array:
    """Whether a change of the rarer share can be added to u, far from either bound."""
    return (change > -share / 2) & (change < 0.25)


def placed(near: Numeric, far: Numeric, share: Fields, rest: Fields) -> Fields:
    """From the closer end, so that rounding cannot pass the other."""
    return jnp.where(share < rest, near + (far - near) * share, far - (far - near) * rest)
