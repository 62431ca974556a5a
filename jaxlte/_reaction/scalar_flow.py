"""The flow of du = f(u) dt for one species, inside the bounds."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._analysis.scalar_sde import ScalarSDE
from .._core.blocks import Blocks
from .._core.bounds import Bounds, anchor, finite_ends
from .._core.hints import stored
from .._core.shapes import Fields
from .._core.tracing import Numeric, tangent, to_working
from .._expression.pointwise import Pointwise
from .._expression.timed import Timed
from .._models.assumptions import ZERO
from .flow import Flow, Picker


class Limit(NamedTuple):
    """What the analysis found of the drift on one finite bound."""

    vanishes: Numeric  # so that rounding must not move a value off it
    forgiven: Numeric


def limits(sde: ScalarSDE) -> tuple[Limit, ...]:
    return tuple(Limit(np.bool_(end.push == 0), to_working(end.forgiven)) for end in sde.ends)


class ScalarFlow(Flow):
    """The flow on a line, where there are closed forms, and where f can be enclosed."""

    drift: Pointwise
    duration: Numeric
    is_free: Numeric
    limits: tuple[Limit, ...]
    bounds: Bounds = eqx.field(static=True)

    def __call__(self, u: Blocks) -> Blocks:
        return [self.solved(u[0][0])[None]]

    def solved(self, u: Fields) -> Fields:
        """For a field with no axis of species."""
        return jnp.where(self.is_free, self._solve(u), u)

    def carrier(self, u: Array) -> Callable[[Array], Array]:
        gain = self.gain(jax.jvp(self.drift, (u[0],), (jnp.ones_like(u[0]),))[1])
        return lambda changes: gain[None] * changes

    def gain(self, slope: Fields) -> Fields:
        """Of a small change, where f has this slope."""
        return jnp.exp(jnp.where(self.is_free, jnp.nan_to_num(slope), 0) * self.duration)

    def at_nodes(self, pick: Picker) -> tuple[Self, list[Numeric | Timed]]:
        drift = Pointwise(self.drift.function, list(map(pick, self.drift.local)))
        return dataclasses.replace(self, drift=drift, is_free=np.True_), drift.local

    @abc.abstractmethod
    def _solve(self, u: Fields) -> Fields: ...

    def at(self, value: Numeric, u: Fields) -> Array:
        """f at one value of u, for each node on which it differs."""
        return self.drift(jnp.full((1,) * u.ndim, value, u.dtype))

    def residue(self, u: Fields, index: int) -> Array:
        """How far from 0 rounding can leave f on that finite bound, as with sin(π u)."""
        bound = jnp.full((1,) * u.ndim, finite_ends(self.bounds)[index][0], u.dtype)
        return ZERO * self.drift.magnitude(bound) + self.limits[index].forgiven

    def _moved(
        self, u: Fields, base: Numeric, increment: Fields, h: Numeric, substep: Numeric = 0
    ) -> Fields:
        """Where u is after the time h. `base` is u, or a point that it has come much closer to.

        Rounding at a bound is undone. Anything more would be clipping.
        """
        new = self.rounding.again(substep).add(base, increment)
        for index, (bound, inward) in enumerate(finite_ends(self.bounds)):
            residue, push = self.residue(u, index), inward * self.at(bound, u)
            slack = 4 * jnp.finfo(u.dtype).eps * abs(bound) + h * residue
            # What all lanes share is folded into numbers, since joining masks is slow on a CPU.
            limit = jnp.where(push >= -residue, bound - inward * slack, jnp.nan)
            rest = jnp.where(self.limits[index].vanishes, jnp.asarray(bound, u.dtype), jnp.nan)
            is_valid, is_past = (
                (new >= limit, new < bound) if inward > 0 else (new <= limit, new > bound)
            )
            held = jnp.where(is_past | (u == rest), bound + tangent(new), new)
            new = jnp.where(is_valid, held, jnp.nan)
        return new


class AffineFlow(ScalarFlow):
    """The exact flow of f = α + β u."""

    def slope(self, u: Fields) -> Array:
        point = jnp.zeros((1,) * u.ndim, u.dtype)
        return jax.jvp(self.drift, (point,), (jnp.ones_like(point),))[1]

    def _solve(self, u: Fields) -> Fields:
        origin, exponent = anchor(self.bounds)[0], self.slope(u) * self.duration
        inflow = stored(self.at(origin, u) * self.duration * growth(exponent))
        # An increment keeps a slow rate's digits, and a product those of what little is left.
        is_slow = exponent > -0.5
        factor = stored(jnp.where(is_slow, jnp.expm1(exponent), jnp.exp(exponent)))
        base = jnp.where(is_slow, u, origin)
        return self._moved(u, base, (u - origin) * factor + inflow, self.duration)


def growth(x: Array) -> Array:
    """(exp(x) - 1) / x."""
    is_small = jnp.abs(x) < jnp.finfo(x.dtype).eps ** 0.25
    safe = jnp.where(is_small, 1, x)
    return jnp.where(is_small, 1 + x / 2 * (1 + x / 3 * (1 + x / 4)), jnp.expm1(safe) / safe)
