"""The law of any admissible model, read from tables of its Lamperti transform.

The proposal is one normal, from A(y + r) <= A(y) + α(y) r + sup α' r² / 2.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core import fastmath, piecewise
from .._core.bounds import Bounds
from .._core.piecewise import CELLS, Place, lookup
from .._core.tracing import Numeric, namespace
from .._models.logit import logit as logit_of
from .lamperti import Tables, Transform
from .unit_sde import Proposal, Substep, UnitNoiseSDE, Values, split_step


class InterpolatedSDE(UnitNoiseSDE):
    """The transformed SDE of any other model, interpolated from its tables."""

    transform: Transform
    drift: Numeric  # α, for each noise level in turn
    hazards: Numeric  # the line's, then the bridge's, for each noise level in turn
    substep: Substep  # its specific constant is the index of the noise level
    stiffness: Numeric
    unit: Numeric
    limits: tuple[Numeric, ...]  # what `split_step` needs, for each noise level
    bounds: Bounds = eqx.field(static=True)

    def __init__(self, tables: Tables, noise: Numeric, t: Numeric, bounds: Bounds) -> None:
        self.bounds = bounds
        xp = namespace(tables, noise, t)
        profiles, variance = tables.profiles, noise[:, None, None] ** 2
        alpha = profiles.ratio / variance - profiles.slope / 2
        alpha_dy = profiles.ratio_dy / variance - profiles.slope_dy / 2
        phi = (alpha**2 + alpha_dy) / 2
        flattest, steepest = piecewise.extent(alpha_dy)
        least, greatest = piecewise.extent(phi)
        # A floor, for a g so plain that α or φ is constant.
        bend, rate = (
            xp.maximum(x, 1e-12 * abs(alpha).max() ** 2 + 1e-30)
            for x in (steepest - flattest, greatest - least)
        )
        line = (steepest[:, None, None] - alpha_dy) / bend[:, None, None]
        bridge = (phi - least[:, None, None]) / rate[:, None, None]

        self.transform = tables.transform
        self.drift = piecewise.powers(alpha)
        self.hazards = piecewise.powers(xp.stack([line, bridge], axis=1))
        self.stiffness = tables.stiffness
        self.unit = np.float64(1)
        speed = abs(alpha).max(axis=(1, 2))
        level = np.arange(len(noise))
        self.limits = steepest, bend, rate, speed
        self.substep = split_step(noise**2 * t, steepest, bend, rate, speed, level)

    def over(self, tau: Numeric) -> "InterpolatedSDE":
        """Without drift the tables serve every noise, so each of these times can be a level."""
        xp = namespace(self.limits, tau)
        steepest, bend, rate, speed = (xp.broadcast_to(x, tau.shape) for x in self.limits)
        substep = split_step(tau, steepest, bend, rate, speed, xp.zeros(tau.shape, np.int32))
        substep = substep._replace(count=xp.where(tau == 0, 0, substep.count))
        return eqx.tree_at(lambda sde: sde.substep, self, substep)

    def locate(self, u: Values) -> Values:
        axis, logit = self.transform.logit_axis, logit_of(u, self.bounds, self.transform.span)
        beyond = logit - jnp.clip(logit, axis.low, axis.high)
        return lookup(self.transform.forward, axis.place(logit)) + beyond * self._end_slope(beyond)

    def moved(self, point: Values, increment: Values) -> Values:
        return point + increment

    def logit_change(self, point: Values, increment: Values) -> Values:
        # A difference, so that the round trip's rounding cannot act as a drift.
        # Too short an increment would be lost in it, and takes its share of a wider one.
        least = jnp.finfo(point.dtype).eps ** 0.5 * (self.transform.scale + jnp.abs(point))
        margin = jnp.copysign(jnp.maximum(least - jnp.abs(increment), 0) / 2, increment)
        wide = self._logit(point + (increment + margin)) - self._logit(point - margin)
        return wide * (increment / (increment + 2 * margin))

    def propose(self, substep: Substep, point: Values) -> Proposal:
        alpha = lookup(self.drift, self._place(point, substep.specific))
        return Proposal(alpha * substep.variance, 0.0, 2.0)

    def hazard(self, substep: Substep, point: Values, on_bridge: Array) -> Values:
        return lookup(
            self.hazards, self._place(point, 2 * substep.specific + on_bridge.astype(jnp.int32))
        )

    def logit_rate(self, logit: Values) -> Values:
        return lookup(self.transform.rate, self.transform.logit_axis.place(logit))

    def _place(self, y: Values, table: Array | int = 0) -> Place:
        z = fastmath.log(1 + jnp.abs(y) * (1 / self.transform.scale))
        cell, offset = self.transform.axis.place(jnp.where(y < 0, -z, z))
        return Place(cell + CELLS * table, offset)

    def _end_slope(self, beyond: Values, power: int = 1) -> Values:
        below, above = self.transform.end_slopes**power
        return jnp.where(beyond < 0, below, above)

    def _logit(self, y: Values) -> Values:
        beyond = y - jnp.clip(y, *self.transform.ends)
        return lookup(self.transform.inverse, self._place(y)) + beyond * self._end_slope(beyond, -1)
