"""What the split reaction sees of a noise law."""

from typing import ClassVar, Self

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
    # Whether, between finite bounds, the paper's sampler can draw it together with a drift.
    fits_rejection: ClassVar[bool] = False
    # Whether `with_affine_drift` takes one that differs from node to node.
    takes_varying_drift: ClassVar[bool] = False

    @classmethod
    def build(cls, setting: Setting, share: float) -> Self:
        """The law over `share` of the step."""
        return cls(*cls._shared(setting, share))

    @staticmethod
    def _shared(setting: Setting, share: float) -> tuple[Amplitude, Numeric, Bounds]:
        scale = setting.noise_scale * (share * setting.step) ** 0.5
        return setting.amplitude, scale, setting.model.bounds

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
