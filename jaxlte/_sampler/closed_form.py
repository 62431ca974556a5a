"""The closed-form law for quadratic g and linear f / g, which covers the built-in models.

With x in [-1, 1] and y = atanh x the drift is α = (1 + κ) x + c. The proposal is exact for
κ = 0, and κ and c shrink with the cell size, so nearly every first trial is accepted.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._core.bounds import Bounds
from .._core.hints import fusible
from .._core.tracing import Numeric, namespace
from .._models.equation import QuadraticForm
from .._models.logit import Shares
from .unit_sde import Proposal, Substep, UnitNoiseSDE, Values, split_step


class _Constants(NamedTuple):
    """The numbers that fix the SDE at one level of noise."""

    kappa: Numeric
    c: Numeric
    # The bridge's hazard, as a polynomial in x.
    square: Numeric
    linear: Numeric
    constant: Numeric


class ClosedFormSDE(UnitNoiseSDE):
    """The transformed SDE of a model whose transform and drift are known as formulas."""

    form: QuadraticForm
    substep: Substep
    stiffness: Numeric
    unit: Numeric
    bounds: Bounds = eqx.field(static=True)

    def __init__(self, form: QuadraticForm, noise: Numeric, t: Numeric, bounds: Bounds) -> None:
        self.bounds = bounds
        xp = namespace(form, noise, t)
        variance = (form.scale * noise) ** 2
        kappa, c = form.slope / variance, form.constant / variance
        square, linear = (1 + kappa) * kappa / 2, (1 + kappa) * c
        vertex = xp.clip(-linear / xp.where(square == 0, 1, 2 * square), -1, 1)
        extremes = xp.stack([square - linear, square + linear, (square * vertex + linear) * vertex])
        least, rate = extremes.min(axis=0), xp.ptp(extremes, axis=0)
        scale = 1 / xp.where(rate > 0, rate, 1)
        self.form = form
        self.unit = form.scale
        self.stiffness = 2 * (abs(form.constant) + abs(form.slope))
        self.substep = split_step(
            tau=variance * t,
            curvature=xp.maximum(kappa, 0),
            bend=abs(kappa),
            rate=rate,
            speed=1 + abs(c) + abs(kappa),
            specific=_Constants(kappa, c, square * scale, linear * scale, -least * scale),
        )

    def locate(self, u: Values) -> Shares:
        return Shares.of(u, self.bounds)

    def moved(self, point: Shares, increment: Values) -> Shares:
        return point.shifted(2 * increment)

    def logit_change(self, point: Shares, increment: Values) -> Values:
        return 2 * increment

    def propose(self, substep: Substep, point: Shares) -> Proposal:
        constants = substep.specific
        centre = (constants.c + constants.kappa * point.centred) * substep.variance
        # The substep's length keeps the exponent near or below 1.
        tilted = fusible(point.below * jnp.exp(2 * centre))
        return Proposal(centre, substep.variance, fusible(tilted / (tilted + point.above)))

    def hazard(self, substep: Substep, point: Shares, on_bridge: Array) -> Values:
        constants, x = substep.specific, point.centred
        bridge = (constants.square * x + constants.linear) * x + constants.constant
        return jnp.where(on_bridge, bridge, jnp.where(constants.kappa >= 0, x * x, 1 - x * x))

    def logit_rate(self, logit: Values) -> Values:
        return 2 * (self.form.constant + self.form.slope * fusible(jnp.tanh(logit / 2)))
