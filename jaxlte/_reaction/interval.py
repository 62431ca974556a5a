"""Positions in an interval, kept as distances to both ends so that neither loses digits."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import fastmath

Values = Float[Array, "*shape"]
Bounds = tuple[float, float]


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
    scale = fastmath.fusible(ahead / (ahead * kept + behind))
    return scale * kept, scale * behind * lost


def shift(u: Values, change: Values, bounds: Bounds) -> Values:
    """Add `change` to the logit of `u`. The result is inside `bounds` by construction.

    A short move is added to `u`, so it is not rounded to the precision of the logit. A move
    over half the way to a bound is measured from that bound, so it cannot overshoot.
    """
    lower, upper = bounds
    up = change > 0
    remaining, travelled = _remaining(Shares.of(u, bounds), up, change)
    span = jnp.where(up, upper - lower, lower - upper)
    from_bound = jnp.where(up, upper, lower) - span * remaining
    return jnp.where(remaining < travelled, from_bound, u + span * travelled)
