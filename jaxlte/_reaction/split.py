"""The split reaction: half the drift's flow, the exact noise, and the other half."""

import equinox as eqx

from .._core.fastmath import apart, stored
from .._equation.bounds import is_finite
from .flow import Flow
from .laws.base import NoiseLaw
from .reaction import Fields, Keys, Reaction
from .tally import Tally


class SplitReaction(Reaction):
    half_flow: Flow
    noise: NoiseLaw
    is_driftless: bool = eqx.field(static=True)

    @property
    def kind(self) -> str:
        return "exact" if self.is_driftless else "split"

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        u, tally = self.noise(keys, stored(self.half_flow(u)))
        u = self.half_flow(apart(stored(u)))
        return u, tally if is_finite(self.noise.bounds) else tally.noting_blow_up(u)
