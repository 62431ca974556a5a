"""The split law: one reaction at a time, in an order that is reversed in every other step.

A reaction that can happen m more times is a binomial draw at the hazard rate / m, so no count goes
below 0. One that consumes nothing is Poisson. Unless its hazard is constant it takes two half
steps, the second at twice the hazard then less the first, which is of second order.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.fastmath import decay
from .._core.rounding import Turn
from .._core.shapes import Keys
from .._core.side_by_side import anywhere
from .._core.tracing import Numeric, numpy_rules, varying_like
from .._models.reactions import Channel
from .._random.streams import Stream
from .._random.tally import (
    BAD_RATE,
    OVERFLOW,
    Tally,
    blaming_the_last,
    fault,
    first_of,
    in_any_lane,
)
from .._random.whole_draws import MOST_COUNT, binomial_or_poisson
from .._reaction.reaction import Reaction
from .census import Counts
from .channels import Channels

_WHOLE, _FIRST_HALF, _SECOND_HALF = range(3)
# Marks a lane in which a count has passed the limit.
_OVERFLOWED = -2


class _Draw(NamedTuple):
    """Each has a first axis of all draws in a step."""

    channel: Numeric
    part: Numeric  # of the step
    is_poisson: Numeric
    rows: Numeric  # of the species that it changes, padded with changes of 0
    changes: Numeric
    most: Numeric  # times that it may happen at once, without its changes overflowing


def draws_of(channels: tuple[Channel, ...], species: tuple[str, ...]) -> list[tuple[int, int]]:
    """The reaction and the part of the step, for each draw."""
    return [
        (k, part)
        for k, channel in enumerate(channels)
        for part in ((_WHOLE,) if _is_steady(channel, species) else (_FIRST_HALF, _SECOND_HALF))
    ]


def _is_steady(channel: Channel, species: tuple[str, ...]) -> bool:
    """Whether its hazard stays as it is when it happens."""
    changed = {species[row]: change for row, change in channel.changes}
    read, consumed = channel.rate.used & changed.keys(), [x for x in changed if changed[x] < 0]
    if not consumed:
        return not read
    is_single = read == set(consumed) and [x for _, x in channel.needs if x != 1] == []
    return is_single and len(read) == 1 and channel.rate.power_of(*read) == 1


class Leaps(Reaction):
    """Many reactions at once, to second order in the step."""

    channels: Channels
    dt: Numeric
    orders: _Draw  # with a first axis of the two
    platform: str = eqx.field(static=True)
    turn: Turn = Turn()

    @classmethod
    def of(cls, channels: Channels, dt: Numeric, platform: str) -> "Leaps":
        width = max(1, *(len(x.changes) for x in channels.each))

        def entry(k: int, part: int) -> _Draw:
            changes = channels.each[k].changes
            rows, sizes = np.transpose([*changes, *[(0, 0)] * (width - len(changes))])
            return _Draw(k, part, sizes.min() >= 0, rows, sizes, MOST_COUNT // max(sizes.max(), 1))

        forwards = draws_of(channels.each, channels.reader.species)
        orders = forwards, sorted(forwards, key=lambda draw: -draw[0])
        columns = (zip(*(entry(*draw) for draw in order), strict=True) for order in orders)
        return cls(channels, dt, _Draw(*map(np.array, zip(*columns, strict=True))), platform)

    @property
    def kind(self) -> str:
        return "split"

    def __call__(self, keys: Keys, u: Counts) -> tuple[Counts, Tally]:
        start = u
        u, culprits = self.swept(keys, start, is_branchless := self.platform != "cpu")
        if is_branchless:
            # The one branch, which a GPU waits for. A lane that is left undecided looks overflowed.
            hoped, is_wrong = (u, culprits), anywhere(culprits == _OVERFLOWED)
            u, culprits = lax.cond(is_wrong, lambda: self.swept(keys, start), lambda: hoped)
        faults = first_of(
            fault(OVERFLOW, in_any_lane(culprits == _OVERFLOWED)),
            blaming_the_last(BAD_RATE, culprits),
        )
        return u, Tally.zero(keys.shape)._replace(faults=faults)

    @numpy_rules()
    def swept(self, keys: Keys, u: Counts, is_branchless: bool = False) -> tuple[Counts, Array]:
        """The counts after all draws, and by lane the first reaction with a bad rate, or -1."""
        stream = Stream.over(keys, u[0])
        order = _Draw(*(jnp.asarray(x)[self.turn.is_odd.astype(int)] for x in self.orders))
        branches = [functools.partial(self._hazard, channel) for channel in self.channels.each]

        def take(number: Array, carry: tuple[Counts, Array, Array]) -> tuple[Counts, Array, Array]:
            u, earlier, culprits = carry
            draw = _Draw(*(x[number] for x in order))
            if is_branchless:
                each = zip(*(branch(u) for branch in branches), strict=True)
                hazard, times = (lax.select_n(draw.channel, *x) for x in each)
            else:
                hazard, times = lax.switch(draw.channel, branches, u)
            culprits = jnp.where(jnp.isnan(hazard) & (culprits == -1), draw.channel, culprits)
            exposure = jnp.where(draw.part == _SECOND_HALF, 2 * hazard - earlier, hazard)
            duration = self.dt * jnp.where(draw.part == _WHOLE, 1, 0.5)
            exposure = jnp.where(exposure > 0, exposure * duration, 0)
            count = self.drawn(stream, number, times, exposure, draw.is_poisson, is_branchless)
            is_over = (count < 0) | (count > draw.most)
            for row, change in zip(draw.rows, draw.changes, strict=True):
                new = lax.dynamic_index_in_dim(u, row, keepdims=False) + change * count
                u, is_over = lax.dynamic_update_index_in_dim(u, new, row, 0), is_over | (new < 0)
            return u, hazard, jnp.where(is_over & (culprits == -1), _OVERFLOWED, culprits)

        start = u, jnp.zeros(u.shape[1:], self.dt.dtype), jnp.full(u.shape[1:], -1, jnp.int32)
        u, _, culprits = lax.fori_loop(0, len(order.part), take, varying_like(start, u, keys, self))
        return u, culprits

    def _hazard(self, channel: Channel, u: Counts) -> tuple[Array, Array]:
        """It is NaN where the rate is bad. And how many times the reaction can still happen."""
        rate, is_bad = self.channels.rate(channel, list(u))
        # 2 X -> X stops when one is left.
        spare = [
            self.times(u[row] - (dict(channel.needs)[row] + change), -change)
            for row, change in channel.changes
            if change < 0
        ]
        times = jnp.maximum(functools.reduce(jnp.minimum, spare or [jnp.ones_like(u[0])]), 0)
        hazard = jnp.where(times > 0, rate / times.astype(rate.dtype), 0)
        return jnp.where(is_bad, jnp.nan, hazard), times

    def times(self, spare: Array, consumed: int) -> Array:
        return spare if consumed == 1 else spare // consumed

    def drawn(
        self,
        stream: Stream,
        number: Array,
        times: Array,
        exposure: Array,
        is_poisson: Array,
        is_branchless: bool,
    ) -> Array:
        q, p = decay(exposure)
        return binomial_or_poisson(stream, number, times, p, q, is_poisson, exposure, is_branchless)
