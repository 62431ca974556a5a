"""The split reaction: half the drift's flow, the exact noise, and the other half."""

import dataclasses

import equinox as eqx

from .._core.bounds import is_finite
from .._core.hints import apart, stored
from .._core.shapes import Fields, Keys
from .._noise.law import NoiseLaw
from .._random.tally import Tally
from .flow import Flow
from .reaction import Reaction


class SplitReaction(Reaction):
    """Composes any drift with any noise law, to second order in the step."""

    half_flow: Flow
    noise: NoiseLaw
    is_driftless: bool = eqx.field(static=True)

    @property
    def kind(self) -> str:
        return "exact" if self.is_driftless else "split"

    @property
    def second_half(self) -> Flow:
        """With roundings of its own, or a slow drift would move two ulps at a time."""
        return dataclasses.replace(self.half_flow, rounding=self.half_flow.rounding.again(-1))

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        return self.stages(keys, u)[2:]

    def stages(self, keys: Keys, u: Fields) -> tuple[Fields, Fields, Fields, Tally]:
        """The field before the noise, after it, and at the end."""
        before = stored(self.half_flow(u))
        after, tally = self.noise(keys, before)
        u = self.second_half(after := apart(stored(after)))
        return before, after, u, tally if is_finite(self.noise.bounds) else tally.noting_blow_up(u)
