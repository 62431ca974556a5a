"""g = the distance to the one finite bound: geometric Brownian motion."""

import jax.numpy as jnp

from .._core.bounds import anchor
from .._core.shapes import Fields, Keys
from .._models.logit import shift
from .._random.streams import Stream
from .._random.tally import Tally
from .law import NoiseLaw


class Linear(NoiseLaw):
    """Linear noise: the distance from the bound times a log-normal factor with mean 1."""

    def log_factor(self, keys: Keys, u: Fields) -> Fields:
        root = self.root
        return root * (Stream.over(keys, u).normal(0, u.dtype) - root / 2)

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        change = anchor(self.bounds)[1] * self.log_factor(keys, u)
        return shift(u, change, self.bounds, rounding=self.rounding), Tally.zero(keys.shape)

    def excess(self, before: Fields, after: Fields) -> Fields:
        mass = before - anchor(self.bounds)[0]
        return (after - before) ** 2 - mass**2 * jnp.expm1(self.root**2)
