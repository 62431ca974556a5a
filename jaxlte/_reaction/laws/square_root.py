"""g = √u on [0, ∞): Feller's diffusion, and Cox–Ingersoll–Ross with an affine drift.

The step is (τ/2) Gamma(Poisson(λ)) with λ = 2u/τ. Let E be the Poisson process's first arrival.
If E > λ the result is 0. Otherwise Gamma(1 + Poisson(λ - E)) is left, which is half the squared
length of a plane normal centred at the distance √(2 (λ - E)). So nothing is rejected.
"""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from ..._core.fastmath import fusible, stored
from ..._core.tracing import refuse_gradient
from ..._equation.bounds import anchor
from ..flow import AffineFlow, growth
from ..gamma import draw_gamma
from ..reaction import Fields, Keys, Reaction
from ..setting import Setting
from ..streams import Stream
from ..tally import Tally
from .base import NoiseLaw

NO_ROOT_GRADIENT = (
    "{} noise has no unbiased derivative here, by any parameter: its paths reach the bound with "
    "a probability that the parameters change. Use differences of jaxlte.expectation instead."
)


class SquareRoot(NoiseLaw):
    takes_varying_drift: ClassVar[bool] = True

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        refuse_gradient((u, self.roots), NO_ROOT_GRADIENT.format("square-root"))
        origin, inward = anchor(self.bounds)
        stream, tau = Stream.over(keys, u), self.root**2
        new = origin + inward * _feller(stream, inward * (u - origin), tau)
        return jnp.where(tau > 0, new, u), Tally.zero(keys.shape)

    def with_affine_drift(self, flow: AffineFlow, setting: Setting) -> Reaction:
        return CoxIngersollRoss(self, flow)


def _feller(stream: Stream, mass: Fields, tau: Array) -> Fields:
    along, across = stream.normals(1, mass.dtype)
    # No trace of mass may survive on the exponential's rounding, hence its 64 bits.
    spent = stored(tau / 2 * stream.exponential(0, mass.dtype))
    root, centre = jnp.sqrt(tau) / 2, fusible(jnp.sqrt(jnp.maximum(mass - spent, 0)))
    along, across = root * along, root * across
    # As an increment, weak noise is not lost in the rounding of a square.
    change = along * (2 * centre + along) + across * across - spent
    new = jnp.where(change > -mass / 2, mass + change, (centre + along) ** 2 + across**2)
    return jnp.where(spent >= mass, 0, new)


class CoxIngersollRoss(Reaction):
    """What descends from the present mass, plus an independent gamma that has immigrated."""

    noise: SquareRoot
    flow: AffineFlow

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        refuse_gradient((u, self), NO_ROOT_GRADIENT.format("square-root"))
        (origin, inward), flow = anchor(self.noise.bounds), self.flow
        stream, tau = Stream.over(keys, u), self.noise.root**2
        exponent = flow.slope(u) * flow.duration
        spread = tau * growth(exponent)
        descended = _feller(stream, inward * (u - origin) * jnp.exp(exponent), spread)
        inflow = inward * flow.at(origin, u) * flow.duration
        shape = jnp.broadcast_to(jnp.where(tau > 0, 2 * inflow / tau, 0), u.shape)
        gamma, tally = draw_gamma(stream, shape)
        new = origin + inward * (descended + spread / 2 * gamma.value)
        # The flow also stands for no noise, and is NaN if traced parameters point outward.
        mean = flow(u)
        new = jnp.where((tau > 0) & jnp.isfinite(shape) & ~jnp.isnan(mean), new, mean)
        return new, tally.noting_blow_up(new)
