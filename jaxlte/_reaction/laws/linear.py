"""g = the distance to the one finite bound: geometric Brownian motion."""

import jax.numpy as jnp

from ..._equation.bounds import anchor
from ..._equation.custom import CustomModel
from ..flow import AffineFlow
from ..interval import shift
from ..reaction import Fields, Keys, Reaction
from ..setting import Setting
from ..streams import Stream
from ..tally import Tally
from .base import NoiseLaw


class Linear(NoiseLaw):
    def log_factor(self, keys: Keys, u: Fields) -> Fields:
        root = self.root
        return root * (Stream.over(keys, u).normal(0, u.dtype) - root / 2)

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        change = anchor(self.bounds)[1] * self.log_factor(keys, u)
        return shift(u, change, self.bounds), Tally.zero(keys.shape)

    def with_affine_drift(self, flow: AffineFlow, setting: Setting) -> Reaction | str:
        if isinstance(setting.model, CustomModel) and setting.model._drift_vanishes(0):
            return Geometric(self, flow)
        return "linear noise has an exact law only with a drift that is proportional to it"


class Geometric(Reaction):
    noise: Linear
    flow: AffineFlow

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        bounds = self.noise.bounds
        origin, inward = anchor(bounds)
        rate = jnp.where(self.flow.is_free, self.flow.slope(u) * self.flow.duration, 0)
        new = shift(u, inward * (rate + self.noise.log_factor(keys, u)), bounds)
        # Traced parameters could break the proportion unseen.
        is_proportional = jnp.abs(self.flow.at(origin, u)) <= self.flow.residue(u, origin, inward)
        new = jnp.where(is_proportional, new, jnp.nan)
        return new, Tally.zero(keys.shape).noting_blow_up(new)
