"""The drift of all species, as their flow and Euler's step evaluate it."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._analysis.analysis import Analysis
from .._analysis.rates import Rates
from .._core.blocks import Blocks, each, largest, split_like
from .._core.bounds import Bounds
from .._core.tracing import Numeric, tangent
from .._expression.timed import Timed, now


class VectorDrift(eqx.Module):
    """f, with its limits where it is 0 / 0, and 0 where a wall or a bound holds a species."""

    rates: Rates
    # f gains weight noise² (∂G) G for each of these noises, to pass between the two calculi.
    corrections: tuple[tuple[Numeric, Rates], ...]
    noise: Numeric | Timed | None
    is_free: Numeric | None  # for each species and node
    # The bounds on which f is 0 but for rounding, or else NaN; and the size of that rounding.
    rests: tuple[Numeric, Numeric] | None
    singular: tuple[Numeric, Numeric] | None  # the nudges off the bounds, and negligible rates
    bounds: tuple[Bounds, ...] = eqx.field(static=True)
    is_apart: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, analysis: Analysis, is_free: Numeric | None, noise: Any, weights: Sequence[float]
    ) -> "VectorDrift":
        faces, box = analysis.faces, analysis.box
        pairs = zip(weights, analysis.directions, strict=True)
        corrections = tuple((np.array(w), x.rates) for w, x in pairs if w and x.groups)
        is_resting = faces.is_rounded & analysis.is_known
        return cls(
            analysis.drift,
            corrections,
            noise if corrections else None,
            is_free,
            (np.where(is_resting, [box.lower, box.upper], np.nan), faces.forgiven)
            if is_resting.any()
            else None,
            (box.nudges(analysis.scales, 2.0**-20), analysis.negligible)
            if any(faces.is_singular[: 1 + len(weights) * bool(corrections)])
            else None,
            box.bounds,
            analysis.packing.is_apart,
        )

    def ends(self, u: Blocks) -> list[Blocks]:
        """The lower and the upper bounds."""
        return [split_like(np.array(x, u[0].dtype), u) for x in zip(*self.bounds, strict=True)]

    def __call__(self, u: Blocks) -> Blocks:
        return self._held(self._plain(u) if self.singular is None else self._with_limits(u), u)

    def widths(self, first: Blocks, second: Blocks) -> Blocks:
        return self._held(self.rates.widths(first, second), first)

    def _held(self, f: Blocks, u: Blocks) -> Blocks:
        for pair in zip(*self.rests or (), strict=True):
            f = each(_at_rest, f, u, *(split_like(x, u) for x in pair))
        if self.is_free is not None:
            f = each(lambda f, is_free: jnp.where(is_free, f, 0), f, split_like(self.is_free, u))
        return f

    def _plain(self, u: Blocks) -> Blocks:
        f = self.rates(u)
        for weight, noise in self.corrections:
            assert self.noise is not None
            strength = now(self.noise)
            strength = (
                weight * strength.reshape(*[1] * (u[0].ndim - strength.ndim), *strength.shape) ** 2
            )
            sizes = each(lambda x, like: jnp.broadcast_to(x, like.shape), noise(u), u)
            f = each(lambda f, x, s=strength: f + s * x, f, jax.jvp(noise, (u,), (sizes,))[1])
        return f

    def _with_limits(self, u: Blocks) -> Blocks:
        """S I / (S + I) is 0 / 0 on empty ground, so there f is read from just inside."""
        assert self.singular is not None
        plain = lax.stop_gradient(self._plain(u))
        is_open, near = largest(each(jnp.isnan, plain)), u

        def nudged(x: Numeric, end: Numeric, nudge: Numeric) -> Numeric:
            return x + jnp.where(is_open & (x == end), nudge, 0)

        for ends, nudges in zip(self.ends(u), self.singular[0], strict=True):
            near = each(nudged, near, ends, split_like(nudges, u))

        def limit(f: Numeric, plain: Numeric, negligible: Numeric) -> Numeric:
            is_zero = (plain == 0) | (jnp.isnan(plain) & (jnp.abs(f) <= negligible))
            return jnp.where(is_open & is_zero, 0, f)

        return each(limit, self._plain(near), plain, split_like(self.singular[1], u))


def _at_rest(f: Numeric, u: Numeric, bound: Numeric, rounding: Numeric) -> Numeric:
    return jnp.where((u == bound) & (jnp.abs(f) <= rounding), tangent(f), f)
