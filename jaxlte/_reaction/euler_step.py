"""The inexact counterpart of a reaction."""

import equinox as eqx

from .._core.blocks import Packing, each
from .._core.hints import stored
from .._core.rounding import NEAREST, Rounding
from .._core.shapes import Fields, Keys
from .._core.tracing import Numeric, refuse_gradient
from .._noise.sequence import gaussian_change
from .._noise.square_root import NO_ROOT_GRADIENT
from .._noise.wiener import WienerNoise
from .vector_drift import VectorDrift


class EulerStep(eqx.Module):
    """u + f(u) dt + noise Σ G_j(u) ΔW_j."""

    drift: VectorDrift
    noises: tuple[WienerNoise, ...]
    dt: Numeric
    packing: Packing = eqx.field(static=True)
    rounding: Rounding = NEAREST

    def __call__(self, keys: Keys, u: Fields) -> Fields:
        if any(kind and kind.reaches_bounds for x in self.noises for kind in x.form.kinds):
            refuse_gradient((u, self), NO_ROOT_GRADIENT.format("square-root"))
        blocks = self.packing.blocks(u)
        kicks = gaussian_change(self.noises, keys, blocks)
        changes = each(lambda f, kick: f * self.dt + kick, self.drift(blocks), kicks)
        return self.packing.field(
            each(lambda u, x: stored(self.rounding.add(u, x)), blocks, changes)
        )
