"""The inexact counterpart of a reaction."""

import equinox as eqx
import jax.numpy as jnp

from .._core.bounds import Bounds
from .._core.hints import stored
from .._core.rounding import NEAREST, Rounding
from .._core.shapes import Fields, Keys
from .._core.tracing import Numeric, refuse_gradient
from .._expression.pointwise import Pointwise
from .._noise.amplitude import Amplitude
from .._noise.node_equation import NodeEquation
from .._noise.square_root import NO_ROOT_GRADIENT
from .._random.gaussian import GaussianField


class EulerStep(eqx.Module):
    """u + f(u) dt + noise g(u) ΔW."""

    drift: Pointwise
    diffusion: Pointwise
    amplitude: Amplitude
    field: GaussianField
    dt: Numeric
    rounding: Rounding
    # A square root has no value outside these, so its noise is zero there.
    support: Bounds | None = eqx.field(static=True)

    def __init__(self, equation: NodeEquation) -> None:
        self.drift = equation.drift(0.5 * equation.is_stratonovich)
        self.diffusion, self.field = equation.diffusion(), equation.field
        self.amplitude, self.dt = equation.amplitude, equation.step
        self.rounding = NEAREST
        self.support = (
            equation.analysis.bounds if equation.analysis.noise_kind.reaches_bounds else None
        )

    def __call__(self, keys: Keys, u: Fields) -> Fields:
        g = self.diffusion(u)
        if self.support is not None:
            refuse_gradient((u, self), NO_ROOT_GRADIENT.format("square-root"))
            g = jnp.where((self.support[0] < u) & (u < self.support[1]), g, 0)
        root = self.amplitude.at_nodes(jnp.sqrt(self.dt))
        change = self.drift(u) * self.dt + g * root * self.field(keys, u)
        return stored(self.rounding.add(u, jnp.where(self.amplitude.is_free, change, 0)))
