"""The inexact counterpart of a reaction."""

import equinox as eqx
import jax.numpy as jnp

from .._core.fastmath import stored
from .._core.pointwise import Pointwise
from .._core.tracing import Numeric, refuse_gradient
from .._equation.bounds import Bounds
from .gaussian import GaussianField
from .laws.square_root import NO_ROOT_GRADIENT
from .reaction import Fields, Keys
from .setting import Amplitude, Setting


class EulerStep(eqx.Module):
    """u + f(u) dt + noise g(u) ΔW."""

    drift: Pointwise
    diffusion: Pointwise
    amplitude: Amplitude
    field: GaussianField
    dt: Numeric
    # A square root has no value outside these, so its noise is zero there.
    support: Bounds | None = eqx.field(static=True)

    def __init__(self, setting: Setting) -> None:
        self.drift = setting.drift(0.5 * setting.is_stratonovich)
        self.diffusion, self.field = setting.diffusion(), setting.field
        self.amplitude, self.dt = setting.amplitude, setting.step
        self.support = setting.model.bounds if setting.noise_kind.reaches_bounds else None

    def __call__(self, keys: Keys, u: Fields) -> Fields:
        g = self.diffusion(u)
        if self.support is not None:
            refuse_gradient((u, self), NO_ROOT_GRADIENT.format("square-root"))
            g = jnp.where((self.support[0] < u) & (u < self.support[1]), g, 0)
        root = self.amplitude.at_nodes(jnp.sqrt(self.dt))
        change = self.drift(u) * self.dt + g * root * self.field(keys, u)
        return stored(u + jnp.where(self.amplitude.is_free, change, 0))
