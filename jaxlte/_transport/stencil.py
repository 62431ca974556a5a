"""One explicit Euler step along each axis in turn, which is an average if it is short enough."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from .._core.bounds import Bounds, finite_ends
from .._core.shapes import Fields
from .._core.tracing import Numeric, namespace
from .._domains.species_domain import SpeciesDomain
from .generator import Generator


class Stencil(eqx.Module):
    """The explicit heat step of the matched scheme."""

    step: Generator  # with weights in place of rates
    ratio: Numeric  # the largest diffusivity dt / dx²
    bounds: Bounds = eqx.field(static=True)
    LARGEST_RATIO: ClassVar[float] = 0.5 * (1 + 2.0**-21)

    def __init__(self, domain: SpeciesDomain, generator: Generator, dt: Numeric) -> None:
        self.ratio, self.bounds = dt / domain.space.natural_step, domain.bounds
        xp = namespace(self.ratio, generator)
        dt = xp.where(self.ratio <= self.LARGEST_RATIO, dt, jnp.nan)
        weights = tuple(flux.limited(dt) for flux in generator.fluxes)
        self.step = Generator(weights, generator.is_free, generator.walls)

    def __call__(self, u: Fields, share: Numeric = 1.0) -> Fields:
        u = self.step.walls(u)
        for flux in self.step.fluxes:
            u = self.step.rounding.again(flux.axis).add(u, share * self.step.where_free(flux(u)))
        return rounded_inside(u, self.bounds)


def rounded_inside(u: Fields, bounds: Bounds) -> Fields:
    """With little or no weight left on the centre, an average can round an ulp past a bound."""
    for bound, inward in finite_ends(bounds):
        u = jnp.where(u < bound if inward > 0 else u > bound, bound, u)
    return u
