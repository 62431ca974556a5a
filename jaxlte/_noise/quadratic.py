"""g = 1 - x² on [-1, 1]: the increment of atanh x is N(±τ, τ), with + at the odds (1 + x) / 2."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core import bits
from .._core.bounds import Bounds
from .._core.hints import apart, stored
from .._core.rounding import Rounding
from .._core.shapes import Fields, Keys
from .._models.logit import Shares, shift
from .._random.streams import Stream
from .._random.tally import Tally
from .law import NoiseLaw
from .tangents.mixture import Move, quantile_slope


class Quadratic(NoiseLaw):
    """Quadratic noise: a shift of the logit by a draw from a mixture of two normals."""

    fits_rejection: ClassVar[bool] = True

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        stream = Stream.over(keys, u)
        high, low = stream.block(0)
        more = stream.block(1) if u.dtype == jnp.float64 else (low, jnp.zeros_like(low))
        z, choice = bits.normal(high, more[0], u.dtype), bits.uniform(low, more[1], u.dtype)
        return _moved(u, self.root, z, choice, self.rounding, self.bounds), Tally.zero(keys.shape)

    def excess(self, before: Fields, after: Fields) -> Fields:
        """The variance has no closed form, but exp(τ/2) √(1 - x²) keeps its mean."""
        (low, high), half = self.bounds, (self.bounds[1] - self.bounds[0]) / 2
        x, change = (before - low) / half - 1, (after - before) / half
        old, new = (jnp.sqrt(((u - low) / half) * ((high - u) / half)) for u in (before, after))
        gap = change * (2 * x + change) / jnp.maximum(old + new, 1e-30)
        kept = new * jnp.expm1(self.root**2 / 2) - gap
        return -2 * (half * old) ** 2 * (old * kept + x * change)


def _standard_increment(u: Fields, root: Array, z: Fields, choice: Fields, bounds: Bounds) -> Array:
    return apart(stored(z + jnp.where(choice <= Shares.of(u, bounds).below, root, -root)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(5,))
def _moved(
    u: Fields, root: Array, z: Fields, choice: Fields, rounding: Rounding, bounds: Bounds
) -> Fields:
    z = _standard_increment(u, root, z, choice, bounds)
    return shift(u, 2 * root * z, bounds, rounding=rounding)


@_moved.defjvp
def _moved_jvp(bounds: Bounds, primals: Any, tangents: Any) -> tuple[Fields, Fields]:
    """The draw keeps its quantile in the mixture, so the choice of sign needs no score."""
    (u, root, z, choice, rounding), (d_u, d_root, *_) = primals, tangents
    z = _standard_increment(u, root, z, choice, bounds)
    start = Shares.of(u, bounds)
    end = Move.of(start, root * z)
    by_u = end.by_start + end.by_increment * quantile_slope(z, root, start.centred) / 2
    by_root = (bounds[1] - bounds[0]) / 2 * end.by_increment * (z + end.x * root)
    return shift(u, 2 * root * z, bounds, rounding=rounding), by_u * d_u + by_root * d_root
