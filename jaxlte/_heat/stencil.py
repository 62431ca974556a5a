"""One explicit Euler step of the heat equation, which is an average if it is short enough."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from .._core.tracing import Numeric
from .._equation.bounds import Bounds, finite_ends
from .._equation.grid import Grid
from .forms import Fields
from .propagator import laplacian


class Stencil(eqx.Module):
    ratio: Numeric
    grid: Grid = eqx.field(static=True)
    bounds: Bounds = eqx.field(static=True)
    LARGEST_RATIO: ClassVar[float] = 0.5 * (1 + 2.0**-21)

    def __call__(self, u: Fields, share: Numeric = 1.0) -> Fields:
        ratio = jnp.where(self.ratio <= self.LARGEST_RATIO, self.ratio, jnp.nan)
        new = u + share * ratio * laplacian(self.grid, u)
        # With no weight left on the centre, the average can round an ulp past a bound.
        for bound, inward in finite_ends(self.bounds):
            new = jnp.where(inward * (bound - new) > 0, bound, new)
        return new
