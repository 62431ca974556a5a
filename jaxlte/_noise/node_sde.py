"""An SDE in one variable at each node, from which noise laws and closed forms are built."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._analysis.scalar_sde import ScalarSDE
from .._core.mode import Mode
from .._core.tracing import Numeric, to_working
from .._expression.pointwise import Pointwise
from .._expression.staging import Staged
from .._expression.timed import Timed
from .._random.gaussian import GaussianField, White
from .amplitude import Amplitude


@dataclasses.dataclass(frozen=True, eq=False)
class NodeSDE:
    """du = f dt + amplitude g dB at every node, over one step, with no transport between them."""

    amplitude: Amplitude
    step: Numeric
    # A typical step and cell size, known even when the true ones are traced.
    nominal: tuple[float, float]
    mode: Mode
    field: GaussianField = dataclasses.field(default_factory=White)
    is_stratonovich: bool = False
    noise: Numeric | Timed = 0.0  # at the nodes, for the correction between the two calculi
    sde: ScalarSDE = None  # type: ignore[assignment]  # the f and g that it is used for
    _corrected: dict[float, Pointwise] = dataclasses.field(default_factory=dict, init=False)

    @property
    def is_white(self) -> bool:
        return isinstance(self.field, White)

    def correction(self, is_mean: bool) -> float:
        """What `drift` takes to go with the noise's exact step, or else to move the mean."""
        # Correlated noise is stepped as Stratonovich's, so Itô's needs a correction.
        return 0.5 * self.is_stratonovich - 0.5 * (not self.is_white and not is_mean)

    def drift(self, correction: float = 0) -> Pointwise:
        """f + correction noise² g g'."""
        if not correction:
            return self.sde.drift
        if correction not in self._corrected:
            self._corrected[correction] = self._with_correction(correction)
        return self._corrected[correction]

    def _with_correction(self, correction: float) -> Pointwise:
        def function(shared: tuple[Staged, Pointwise], local: Any, u: Array) -> Array:
            g, slope = jax.jvp(shared[1], (u,), (jnp.ones_like(u),))
            return Pointwise(shared[0], local[0])(u) + correction * local[1] ** 2 * g * slope

        drift = self.sde.drift
        shared = drift.function, self.sde.diffusion
        return Pointwise.of(function, shared, (drift.local, to_working(self.noise)))
