"""The flow of a quadratic drift, in closed form.

About any point m, let h f(m + y) = c + 2 b y + a y². Then z = b² - a c is the same for every m, and
with X = √z coth √z the time h takes y to ((X + b) y + c) / (X - b - a y). The solution has blown up
if that denominator is not positive, or if z ≤ -π².
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy import special

from .._core.fastmath import polynomial, stored
from .._core.shapes import Fields
from .._core.side_by_side import anywhere
from .._core.tracing import tangent, varying_like
from .._equation.bounds import finite_ends
from .flow import Flow

# Up to these |z| and |b|, X is a short series and an increment loses no digits of the result.
_SMALL_Z, _SMALL_B = 1 / 4, 4
_SERIES = [1.0, *(float(-2 * special.zeta(2 * k) / (-(math.pi**2)) ** k) for k in range(1, 11))]


class _Map(NamedTuple):
    """At each node, y = u - centre goes to (gain y + inflow) / (rest - bend y)."""

    centre: Array
    gain: Array
    inflow: Array
    rest: Array
    bend: Array


class RiccatiFlow(Flow):
    """Exact, for f = α + β u + γ u²."""

    largest_z: float = eqx.field(static=True)  # inf if no small one is known

    def _solve(self, u: Fields) -> Fields:
        if self.largest_z <= _SMALL_Z:
            return self._short(u)
        new = stored(jnp.where(self.is_free, self._short(u), u))

        # Long steps are rare, so a gradient keeps nothing for them.
        @jax.checkpoint
        def mended(new: Fields) -> Fields:
            return jnp.where(jnp.isnan(new), self._long(u), new)

        return lax.cond(anywhere(jnp.isnan(new)), mended, lambda new: new, new)

    def _expansion(self, m: Array) -> tuple[Array, Array, Array]:
        """a, b and c."""

        def with_slope(m: Array) -> tuple[Array, Array]:
            return jax.jvp(self.drift, (m,), (jnp.ones_like(m),))

        point = jnp.zeros((1,) * m.ndim, m.dtype)
        curvature = jax.jvp(with_slope, (point,), (jnp.ones_like(point),))[1][1]
        f, slope = with_slope(m)
        return self.duration / 2 * curvature, self.duration / 2 * slope, self.duration * f

    def _short(self, u: Fields) -> Fields:
        """About u itself, so that a rest point stays exactly. NaN where the step is not short."""
        a, b, c = self._expansion(u)
        z = b * b - a * c
        if self.largest_z <= _SMALL_Z:
            return self._moved(u, u, c / (_series(z, self.largest_z) - b), self.duration)
        is_short = (jnp.abs(z) <= _SMALL_Z) & (jnp.abs(b) <= _SMALL_B)
        below = _series(jnp.where(is_short, z, 0)) - b
        is_short &= below > 0
        new = self._moved(u, u, c / jnp.where(is_short, below, 1), self.duration)
        return jnp.where(is_short, new, jnp.nan)

    def _long(self, u: Fields) -> Fields:
        """From the root that is nearer to the start, to the one that is nearer to the end."""
        maps = self._maps(u)
        first, second = (_Map(*(stored(x[k]) for x in maps)) for k in (0, 1))

        def either(is_first: Array) -> _Map:
            return _Map(*(jnp.where(is_first, *pair) for pair in zip(first, second, strict=True)))

        def above(end: _Map) -> Fields:
            return end.gain * (u - end.centre) + end.inflow

        start = either(jnp.abs(u - first.centre) <= jnp.abs(u - second.centre))
        end = either(jnp.abs(above(first)) <= jnp.abs(above(second)))
        below = start.rest - start.bend * (u - start.centre)
        is_finite = below > 0
        below = jnp.where(is_finite, below, 1)
        # A quotient's derivative squares the denominator, which could overflow.
        size = lax.stop_gradient(below)
        left = above(end) / size / (1 + tangent(below) / size)
        return jnp.where(is_finite, self._moved(u, end.centre, left, self.duration), jnp.nan)

    def _maps(self, u: Fields) -> _Map:
        """About each root, along a first axis."""
        centres = lax.stop_gradient(self)._centres(u)
        a, b, c = jax.vmap(self._expansion)(centres)
        size = lax.stop_gradient(jnp.maximum(_size(a, b, c).max(axis=0, keepdims=True), 1))
        a, b, c = a / size, b / size, c / size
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
        lift = lax.stop_gradient(jnp.minimum(w.max(axis=0, keepdims=True), math.log(info.max) / 2))
        lift = jnp.where(is_apart.all(axis=0, keepdims=True), lift, 0)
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
            return jnp.stack([jnp.minimum(near, far)[0], jnp.maximum(near, far)[1]])

        origin = float(np.clip(0, *self.bounds))
        centres = origin + jnp.zeros_like(jnp.stack([self.at(origin, u)] * 2))
        # Seen from afar, close roots are lost in rounding.
        centres = lax.fori_loop(0, 3, improved, varying_like(centres, self))
        for index, (bound, inward) in enumerate(finite_ends(self.bounds)):
            # A root that only rounding keeps off a bound would lead values out through it.
            push, distances = inward * self.at(bound, u), jnp.abs(centres - bound)
            is_root = (push <= 0) | self.limits[index].vanishes
            is_root &= jnp.abs(push) <= self.residue(u, index)
            is_nearer = distances == distances.min(axis=0, keepdims=True)
            centres = jnp.where(is_root[None] & is_nearer, bound, centres)
        return centres


def largest_z(stiffness: float) -> float:
    """From h max |f'| on a finite interval, which holds a root. Few values, so few compilations."""
    return next((z for z in (_SMALL_Z / 64, _SMALL_Z) if stiffness <= 2 * z**0.5), math.inf)


def _series(z: Array, largest: float = _SMALL_Z) -> Array:
    terms = math.log(jnp.finfo(z.dtype).eps / 4) / math.log(largest / math.pi**2)
    return polynomial(_SERIES[: math.ceil(terms)], z)


def _size(a: Array, b: Array, c: Array) -> Array:
    """That of the terms in √z, without squaring them."""
    return jnp.maximum(jnp.abs(b), jnp.sqrt(jnp.abs(a)) * jnp.sqrt(jnp.abs(c)))
