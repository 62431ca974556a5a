"""Points at a Lamperti distance from a start, with derivatives that the tables cannot give."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax

from ..._core.bounds import finite_ends
from ..._core.rounding import NEAREST, Rounding
from ..._core.shapes import Fields
from ..._core.tracing import Numeric, tangent
from ..._expression.pointwise import Pointwise
from ..._models.logit import shift
from ..._sampler.interpolated import InterpolatedSDE


class LampertiCurve:
    """The solution of du/dy = g(u) from `u`."""

    def __init__(self, sde: InterpolatedSDE, g: Pointwise, u: Fields) -> None:
        self._sde, self._g, self._u = lax.stop_gradient(sde), g, lax.stop_gradient(u)
        self._eps = float(jnp.finfo(u.dtype).eps)
        # Ratios of g are taken where rounding leaves them meaningful.
        self.start, self.d_start = self._inside(self._u, self._eps**0.5), tangent(u)

    def size(self, u: Fields) -> Fields:
        return jnp.maximum(self._g(u), jnp.finfo(u.dtype).tiny ** 0.5)

    def end(self, distance: Fields, rounding: Rounding = NEAREST) -> Fields:
        """The point itself, without a derivative."""
        return self._from(self._u, distance, rounding)

    def motion(
        self, distance: Fields, shares: Sequence[Numeric], weights: Sequence[float]
    ) -> tuple[Fields, Fields]:
        """The point as seen from `start`, and a zero that has its derivative.

        g's parameters bend the line; `shares` and `weights` are the rule that sums this along it.
        """
        fixed = lax.stop_gradient(distance)
        rule = zip(shares, weights, strict=True)
        bend = sum(w * tangent(jnp.log(self.size(self._at(share * fixed)))) for share, w in rule)
        pace = (
            tangent(distance)
            + fixed * bend
            + self.d_start / lax.stop_gradient(self.size(self.start))
        )
        point = self._at(fixed)
        return point, lax.stop_gradient(self.size(point)) * pace

    def _from(self, u: Fields, distance: Fields, rounding: Rounding = NEAREST) -> Fields:
        change = self._sde.logit_change(self._sde.locate(u), lax.stop_gradient(distance))
        return shift(u, change, self._sde.bounds, self._sde.transform.span, rounding)

    def _at(self, distance: Fields) -> Fields:
        return self._inside(self._from(self.start, distance), 8 * self._eps)

    def _inside(self, u: Fields, margin: float) -> Fields:
        bounds, span = self._sde.bounds, self._sde.transform.span
        for bound, inward in finite_ends(bounds):
            limit = bound + inward * margin * jnp.maximum(span, abs(bound) * self._eps**0.25)
            u = jnp.where(inward * (u - limit) < 0, limit, u)
        return u
