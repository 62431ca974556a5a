"""g = √u on [0, ∞): Feller's diffusion.

The step is (τ/2) Gamma(Poisson(λ)) with λ = 2u/τ. Let E be the Poisson process's first arrival.
If E > λ the result is 0. Otherwise Gamma(1 + Poisson(λ - E)) is left, which is half the squared
length of a plane normal centred at the distance √(2 (λ - E)). So nothing is rejected.
"""

import jax.numpy as jnp
from jaxtyping import Array

from .._core.bounds import anchor
from .._core.hints import fusible, stored
from .._core.shapes import Fields, Keys
from .._core.tracing import refuse_gradient
from .._random.streams import Stream
from .._random.tally import Tally
from .law import NoiseLaw

NO_ROOT_GRADIENT = (
    "{} noise has no unbiased derivative here, by any parameter: its paths reach the bound with "
    "a probability that the parameters change. Use differences of jaxlte.expectation instead."
)


class SquareRoot(NoiseLaw):
    """Square-root noise: births and deaths, which can take a node to exactly 0."""

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        refuse_gradient((u, self.roots), NO_ROOT_GRADIENT.format("square-root"))
        origin, inward = anchor(self.bounds)
        stream, tau = Stream.over(keys, u), self.root**2
        new = with_mass(self, u, *feller(stream, inward * (u - origin), tau))
        return jnp.where(tau > 0, new, u), Tally.zero(keys.shape)

    def excess(self, before: Fields, after: Fields) -> Fields:
        return (after - before) ** 2 - abs(before - anchor(self.bounds)[0]) * self.root**2


def with_mass(law: SquareRoot, u: Fields, change: Fields, mass: Fields) -> Fields:
    """A change keeps the digits of a short move, and the new mass those of what little is left."""
    origin, inward = anchor(law.bounds)
    is_short = jnp.abs(change) < jnp.minimum(mass, inward * (u - origin))
    start = jnp.where(is_short, u, origin)
    return law.rounding.add(start, inward * jnp.where(is_short, change, mass))


def feller(stream: Stream, mass: Fields, tau: Array) -> tuple[Fields, Fields]:
    """The new mass, as a change and as a value."""
    along, across = stream.normals(1, mass.dtype)
    # No trace of mass may survive on the exponential's rounding, hence its 64 bits.
    spent = stored(tau / 2 * stream.exponential(0, mass.dtype))
    root, centre = jnp.sqrt(tau) / 2, fusible(jnp.sqrt(jnp.maximum(mass - spent, 0)))
    along, across = root * along, root * across
    change = along * (2 * centre + along) + across * across - spent
    is_lost, new = spent >= mass, (centre + along) ** 2 + across**2
    return jnp.where(is_lost, -mass, change), jnp.where(is_lost, 0, new)
