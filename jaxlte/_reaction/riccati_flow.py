"""The flow of a quadratic drift, in closed form.

About any point m, let h f(m + y) = c + 2 b y + a y². Then z = b² - a c is the same for every m, and
with X = √z coth √z the time h takes y to ((X + b) y + c) / (X - b - a y). The solution has blown up
if that denominator is not positive, or if z ≤ -π².
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy import special

from .._core.bounds import finite_ends
from .._core.branches import differentiated_as, either
from .._core.fastmath import polynomial
from .._core.hints import apart_on_gpu, stored
from .._core.shapes import Fields
from .._core.side_by_side import anywhere
from .._core.tracing import tangent, varying_like
from .scalar_flow import ScalarFlow

# Up to these |z| and |b|, X is a short series and an increment loses no digits of the result.
_SMALL_Z, _SMALL_B = 1 / 4, 4
_SERIES = [1.0, *(float(-2 * special.zeta(2 * k) / (-(math.pi**2)) ** k) for k in range(1, 11))]


class _Map(NamedTuple):
    """The map of y = u - centre to (gain y + inflow) / (rest - bend y), at each node."""

    centre: Array
    gain: Array
    inflow: Array
    rest: Array
    bend: Array


class RiccatiFlow(ScalarFlow):
    """The exact flow of f = α + β u + γ u²."""

    largest_z: float = eqx.field(static=True)  # inf if no small one is known
    # On a GPU the long form costs less than a test for it, at any size.
    is_on_cpu: bool = eqx.field(static=True)

    @property
    def mild_rate(self) -> float:
        return 0.0 if self.largest_z <= _SMALL_Z else 1.8 * _SMALL_Z**0.5 / float(self.duration)

    def _solve(self, u: Fields) -> Fields:
        if self.largest_z <= _SMALL_Z:
            return self._moved(u, u, self._short(u), self.duration)
        if self.is_on_cpu or self.is_hopeful:
            return self._long_if_needed(u)
        return differentiated_as(RiccatiFlow._long_if_needed, RiccatiFlow._both_forms)(self, u)

    def _long_if_needed(self, u: Fields) -> Fields:
        new = stored(jnp.where(self.is_free, self._moved(u, u, self._short(u), self.duration), u))
        if self.is_hopeful:
            return new

        # Long steps are rare, so a gradient keeps nothing for them.
        @jax.checkpoint
        def mended(new: Fields) -> Fields:
            return jnp.where(jnp.isnan(new), self._moved(u, *self._long(u), self.duration), new)

        return lax.cond(anywhere(jnp.isnan(new)), mended, lambda new: new, new)

    def _both_forms(self, u: Fields) -> Fields:
        short = self._short(u)
        base, increment = either(jnp.isnan(short), self._long(u), (u, short))
        return self._moved(u, base, increment, self.duration)

    def _expansion(self, m: Array) -> tuple[Array, Array, Array]:
        """a, b and c."""

        def with_slope(m: Array) -> tuple[Array, Array]:
            return jax.jvp(self.drift, (m,), (jnp.ones_like(m),))

        point = jnp.zeros((1,) * m.ndim, m.dtype)
        curvature = jax.jvp(with_slope, (point,), (jnp.ones_like(point),))[1][1]
        f, slope = with_slope(m)
        return self.duration / 2 * curvature, self.duration / 2 * slope, self.duration * f

    def _short(self, u: Fields) -> Fields:
        """The increment about u itself, so that a rest point stays. NaN for a long step."""
        a, b, c = self._expansion(u)
        z = b * b - a * c
        if self.largest_z <= _SMALL_Z:
            return c / (_series(z, self.largest_z) - b)
        is_short = (jnp.abs(z) <= _SMALL_Z) & (jnp.abs(b) <= _SMALL_B)
        below = _series(jnp.where(is_short, z, 0)) - b
        is_short &= below > 0
        return jnp.where(is_short, c / jnp.where(is_short, below, 1), jnp.nan)

    def _long(self, u: Fields) -> tuple[Fields, Fields]:
        """The root that is nearer to the end, and how far from it u ends."""
        maps = [apart_on_gpu(x) for x in self._maps(u)]
        first, second = (_Map(*(stored(x[k]) for x in maps)) for k in (0, 1))

        def about(is_first: Array) -> _Map:
            return _Map(*(jnp.where(is_first, *pair) for pair in zip(first, second, strict=True)))

        def above(end: _Map) -> Fields:
            return end.gain * (u - end.centre) + end.inflow

        start = about(jnp.abs(u - first.centre) <= jnp.abs(u - second.centre))
        end = about(jnp.abs(above(first)) <= jnp.abs(above(second)))
        below = start.rest - start.bend * (u - start.centre)
        is_finite = below > 0
        below = jnp.where(is_finite, below, 1)
        # A quotient's derivative squares the denominator, which could overflow.
        size = lax.stop_gradient(below)
        left = above(end) / size / (1 + tangent(below) / size)
        return end.centre, jnp.where(is_finite, left, jnp.nan)

    def _maps(self, u: Fields) -> _Map:
        """About each root, along a first axis."""
        centres = lax.stop_gradient(self)._centres(u)
        a, b, c = jax.vmap(self._expansion)(centres)
        size = lax.stop_gradient(jnp.maximum(_of_both(jnp.maximum, _size(a, b, c)), 1))
        a, b, c = (apart_on_gpu(x / size) for x in (a, b, c))
        z = b * b - a * c
        is_small = jnp.abs(z) * size * size <= _SMALL_Z
        is_apart, root = ~is_small & (z > 0), jnp.sqrt(jnp.where(is_small, 1, jnp.abs(z)))
        angle = jnp.where(is_small | is_apart, 1, root * size)
        x = jnp.where(
            is_small, _series(jnp.where(is_small, z, 0) * size * size), angle / jnp.tan(angle)
        )
        x = jnp.where(angle < math.pi, x, -jnp.inf) / size

        # Between distinct roots X ± b differ by exp(2√z). A common factor keeps both in range.
        info, w = jnp.finfo(u.dtype), root * size
        lift = lax.stop_gradient(jnp.minimum(_of_both(jnp.maximum, w), math.log(info.max) / 2))
        lift = jnp.where(_of_both(jnp.logical_and, is_apart), lift, 0)
        both = -2 * root / jnp.expm1(-2 * w)
        large, small = both * jnp.exp(lift), jnp.maximum(both * jnp.exp(lift - 2 * w), info.tiny)
        # Newton's step gives the root its derivative.
        roots = centres - jnp.where(is_apart, tangent(c) / jnp.where(is_apart, 2 * b, 1), 0)
        return _Map(
            centre=roots,
            gain=jnp.where(is_apart, jnp.where(b > 0, large, small), x + b),
            inflow=jnp.where(is_apart, 0, c),
            rest=jnp.where(is_apart, jnp.where(b > 0, small, large), x - b),
            bend=a * jnp.exp(lift),
        )

    def _centres(self, u: Fields) -> Array:
        """The two roots; or twice the only one in range, the vertex, or the point nearest to 0."""

        def improved(_: int, centres: Array) -> Array:
            a, b, c = jax.vmap(self._expansion)(centres)
            size = _size(a, b, c)
            z = (b / size) ** 2 - (a / size) * (c / size)
            pivot = -(b + jnp.copysign(size * jnp.sqrt(z), b))
            near, far = (centres + jnp.where(z > 0, y, -b / a) for y in (c / pivot, pivot / a))
            near = jnp.where(jnp.isfinite(near), near, centres)
            is_in_range = jnp.isfinite(jax.vmap(self._expansion)(2 * far)[2])
            far = jnp.where(is_in_range, far, near)
            is_first = lax.broadcasted_iota(np.int32, far.shape, 0) == 0
            return apart_on_gpu(jnp.where(is_first, jnp.minimum(near, far), jnp.maximum(near, far)))

        origin = float(np.clip(0, *self.bounds))
        centres = origin + jnp.zeros_like(jnp.stack([self.at(origin, u)] * 2))
        # Seen from afar, close roots are lost in rounding.
        centres = lax.fori_loop(
            0, 3, improved, varying_like(centres, self), unroll=not self.is_on_cpu
        )
        for index, (bound, inward) in enumerate(finite_ends(self.bounds)):
            # A root that only rounding keeps off a bound would lead values out through it.
            push, distances = inward * self.at(bound, u), jnp.abs(centres - bound)
            is_root = (push <= 0) | self.limits[index].vanishes
            is_root &= jnp.abs(push) <= self.residue(u, index)
            is_nearer = distances == _of_both(jnp.minimum, distances)
            centres = jnp.where(is_root[None] & is_nearer, bound, centres)
        return centres


def largest_z(stiffness: float) -> float:
    """From h max |f'| on a finite interval, which holds a root. Few values, so few compilations."""
    return next((z for z in (_SMALL_Z / 64, _SMALL_Z) if stiffness <= 2 * z**0.5), math.inf)


def _series(z: Array, largest: float = _SMALL_Z) -> Array:
    terms = math.log(jnp.finfo(z.dtype).eps / 4) / math.log(largest / math.pi**2)
    return polynomial(_SERIES[: math.ceil(terms)], z)


def _of_both(join: Callable[[Array, Array], Array], pair: Array) -> Array:
    """Over the two roots. On a GPU a reduction would be a kernel of its own."""
    return join(pair[:1], pair[1:])


def _size(a: Array, b: Array, c: Array) -> Array:
    """That of the terms in √z, without squaring them."""
    return jnp.maximum(jnp.abs(b), jnp.sqrt(jnp.abs(a)) * jnp.sqrt(jnp.abs(c)))
