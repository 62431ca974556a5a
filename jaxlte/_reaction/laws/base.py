"""What the split reaction sees of a noise law."""

from typing import Self

import equinox as eqx
from jaxtyping import Array

from ..._core.timed import now
from ..._core.tracing import Numeric
from ..._equation.bounds import Bounds
from ..flow import AffineFlow
from ..reaction import Reaction
from ..setting import Amplitude, Setting


class NoiseLaw(Reaction):
    """Draws du = noise g(u) dW exactly."""

    amplitude: Amplitude
    scale: Numeric  # g over its standard shape, times the root of the duration
    bounds: Bounds = eqx.field(static=True)

    @classmethod
    def build(cls, setting: Setting, share: float) -> Self:
        """The law over `share` of the step."""
        model = setting.model
        return cls(
            setting.amplitude, model._noise_scale() * (share * setting.step) ** 0.5, model.bounds
        )

    def with_affine_drift(self, flow: AffineFlow, setting: Setting) -> Reaction | str:
        """The exact law with the drift of `flow`, or the reason why there is none."""
        return "its noise law has no exact form with this drift"

    @property
    def roots(self) -> Array:
        """√τ for each level."""
        return now(self.amplitude.values) * self.scale

    @property
    def root(self) -> Array:
        """√τ at each node."""
        return self.amplitude.spread(self.roots)
