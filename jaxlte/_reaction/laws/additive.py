"""g = 1 on the whole line: Brownian motion, and Ornstein–Uhlenbeck with an affine drift."""

from typing import ClassVar

import jax.numpy as jnp

from ..flow import AffineFlow, growth
from ..reaction import Fields, Keys, Reaction
from ..setting import Setting
from ..streams import Stream
from ..tally import Tally
from .base import NoiseLaw


class Additive(NoiseLaw):
    takes_varying_drift: ClassVar[bool] = True

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        return u + self.root * Stream.over(keys, u).normal(0, u.dtype), Tally.zero(keys.shape)

    def with_affine_drift(self, flow: AffineFlow, setting: Setting) -> Reaction:
        return OrnsteinUhlenbeck(self, flow)


class OrnsteinUhlenbeck(Reaction):
    noise: Additive
    flow: AffineFlow

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        kick, tally = self.noise(keys, jnp.zeros_like(u))
        new = self.flow(u) + jnp.sqrt(growth(2 * self.flow.slope(u) * self.flow.duration)) * kick
        return new, tally.noting_blow_up(new)
