"""Positions in an interval, kept as distances to both ends so that neither loses digits."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import fastmath
from .._core.bounds import Bounds, anchor, finite_ends, is_finite
from .._core.hints import fusible
from .._core.rounding import NEAREST, Rounding
from .._core.tracing import Numeric

Values = Float[Array, "*shape"]


class Shares(NamedTuple):
    """The parts of the interval below and above a point. They sum to 1."""

    below: Values
    above: Values

    @classmethod
    def of(cls, u: Values, bounds: Bounds) -> "Shares":
        lower, upper = bounds
        return cls((u - lower) * (1 / (upper - lower)), (upper - u) * (1 / (upper - lower)))

    @property
    def centred(self) -> Values:
        """The position scaled to [-1, 1]."""
        return self.below - self.above

    @property
    def logit(self) -> Values:
        tiny = jnp.finfo(self.below.dtype).tiny
        return fastmath.log(jnp.maximum(self.below, tiny) / jnp.maximum(self.above, tiny))

    def shifted(self, change: Values) -> "Shares":
        """The point whose logit is larger by `change`."""
        up = change > 0
        ahead, _ = _remaining(self, up, change)
        return Shares(jnp.where(up, 1 - ahead, ahead), jnp.where(up, ahead, 1 - ahead))


def _remaining(start: Shares, up: Array, change: Values) -> tuple[Values, Values]:
    """The share left between the moved point and the bound ahead, and the share travelled."""
    ahead = jnp.where(up, start.above, start.below)
    behind = jnp.where(up, start.below, start.above)
    kept, lost = fastmath.decay(jnp.abs(change))
    # Holding `kept` above underflow keeps a point on the bound behind from giving 0 / 0.
    kept = jnp.maximum(kept, 4 * jnp.finfo(change.dtype).tiny)
    scale = fusible(ahead / (ahead * kept + behind))
    return scale * kept, scale * behind * lost


def logit(u: Values, bounds: Bounds, span: Numeric) -> Values:
    """The coordinate that maps the interval to the line: a logit, a logarithm or asinh.

    On an infinite interval it measures u in units of `span`.
    """
    if is_finite(bounds):
        return Shares.of(u, bounds).logit
    if not finite_ends(bounds):
        return jnp.arcsinh(u / span)
    origin, inward = anchor(bounds)
    distance = (u - origin) * (inward / span)
    return inward * fastmath.log(jnp.maximum(distance, jnp.finfo(u.dtype).tiny))


def _move_unbounded(
    u: Values, change: Values, bounds: Bounds, span: Numeric
) -> tuple[Values, Values]:
    if not finite_ends(bounds):
        return u, 2 * span * jnp.cosh(jnp.arcsinh(u / span) + change / 2) * jnp.sinh(change / 2)
    origin, inward = anchor(bounds)
    exponent = inward * change
    is_short = jnp.abs(exponent) < 0.5
    terms = [1 / math.factorial(k + 1) for k in range(14 if u.dtype == jnp.float64 else 8)]
    short = jnp.where(is_short, exponent, 0)
    factor = jnp.where(is_short, short * fastmath.polynomial(terms, short), jnp.exp(exponent))
    return jnp.where(is_short, u, origin), (u - origin) * factor


def shift(
    u: Values, change: Values, bounds: Bounds, span: Numeric = 1.0, rounding: Rounding = NEAREST
) -> Values:
    """Add `change` to the logit of `u`. The result is inside `bounds` by construction.

    A short move is added to `u`, so it is not rounded to the precision of the logit. A move
    over half the way to a bound is measured from that bound, so it cannot overshoot.
    """
    if not is_finite(bounds):
        return rounding.add(*_move_unbounded(u, change, bounds, span))
    lower, upper = bounds
    up = change > 0
    remaining, travelled = _remaining(Shares.of(u, bounds), up, change)
    span = jnp.where(up, upper - lower, lower - upper)
    is_far = remaining < travelled
    start = jnp.where(is_far, jnp.where(up, upper, lower), u)
    return rounding.add(start, span * jnp.where(is_far, -remaining, travelled))
