"""What the split reaction sees of a noise law."""

import abc
import dataclasses
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.bounds import Bounds
from .._core.rounding import NEAREST, Rounding
from .._core.shapes import Fields, Keys
from .._core.tracing import Numeric
from .._expression.timed import now
from .._random.tally import Tally
from .amplitude import Amplitude
from .node_sde import NodeSDE


class NoiseLaw(eqx.Module):
    """The exact law of du = noise g(u) dW over a step."""

    amplitude: Amplitude
    scale: Numeric  # g over its standard shape, times the root of the duration
    bounds: Bounds = eqx.field(static=True)
    rounding: Rounding = eqx.field(default=NEAREST, kw_only=True)
    # Whether, between finite bounds, the paper's sampler can draw it together with a drift.
    fits_rejection: ClassVar[bool] = False

    @classmethod
    def build(cls, node: NodeSDE, share: float) -> Self:
        """The law over `share` of the step."""
        return cls(*cls._shared(node, share))

    @staticmethod
    def _shared(node: NodeSDE, share: float) -> tuple[Amplitude, Numeric, Bounds]:
        scale = node.sde.noise_scale * (share * node.step) ** 0.5
        return node.amplitude, scale, node.sde.bounds

    @abc.abstractmethod
    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        """The new fields, inside the bounds, and what they cost."""

    def times(self, factor: Numeric) -> Self:
        """With the noise multiplied by one number, or by one for each lane."""
        if np.ndim(factor):
            return dataclasses.replace(self, amplitude=self.amplitude.times(factor))
        return dataclasses.replace(self, scale=self.scale * factor)

    def excess(self, before: Fields, after: Fields) -> Fields:
        """Something like the square of a draw's change, whose mean is exactly 0. It may be 0."""
        return jnp.zeros_like(after)

    @property
    def roots(self) -> Array:
        """√τ for each level."""
        return now(self.amplitude.values) * self.scale

    @property
    def root(self) -> Array:
        """√τ at each node."""
        return self.amplitude.spread(self.roots)
