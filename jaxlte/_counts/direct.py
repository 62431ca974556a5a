"""The exact law: Gillespie's direct method in every lane, until all have reached the step's end."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core import bits
from .._core.hints import apart, stored
from .._core.shapes import Keys
from .._core.side_by_side import anywhere
from .._core.tracing import Numeric, numpy_rules, varying_like
from .._expression.staging import Staged
from .._random.streams import Stream
from .._random.tally import BAD_RATE, Tally, blaming_the_last, first_of
from .._reaction.reaction import Reaction
from .census import Counts
from .channels import Channels, overflowed
from .event_runner import EventRunner

# A lane's clock starts anew after so many reactions, so that float32 keeps the digits of a wait.
_LAP = 4096


class _Lanes(NamedTuple):
    number: Array  # of the reactions that the busiest has had
    counts: list[Array]
    spent: Array
    # The last reaction; or their number, once the time is up; or -1 - k if the rate k is bad.
    last: Array
    faults: Array


class Direct(Reaction):
    """Every reaction, one at a time. Events happen at the very one that turns their condition."""

    channels: Channels
    dt: Numeric
    events: EventRunner | None
    halts: Staged | None = None  # a condition on the field, at which a path stops reacting

    @numpy_rules()
    def __call__(self, keys: Keys, u: Counts) -> tuple[Counts, Tally]:
        stream, count = Stream.over(keys, u[0]), len(self.channels.each)

        def is_busy(lanes: _Lanes) -> Array:
            return anywhere((lanes.last >= 0) & (lanes.last < count))

        def lap(carry: tuple[_Lanes, Array]) -> tuple[_Lanes, Array]:
            lanes, left = carry
            stop = lanes.number + _LAP
            lanes = lax.while_loop(
                lambda lanes: is_busy(lanes) & (lanes.number != stop),
                lambda lanes: self._next(keys, stream, lanes, left),
                lanes,
            )
            return lanes._replace(spent=jnp.zeros_like(left)), left - lanes.spent

        left, tally = jnp.full(u.shape[1:], self.dt), Tally.zero(keys.shape)
        lanes = _Lanes(jnp.uint32(0), list(u), 0 * left, jnp.zeros_like(u[0]), tally.faults)
        start = varying_like((lanes, left), u, keys, self)
        lanes = lax.while_loop(lambda carry: is_busy(carry[0]), lap, start)[0]
        u, bad_rates = jnp.stack(lanes.counts), blaming_the_last(BAD_RATE, -1 - lanes.last)
        return u, tally._replace(faults=first_of(lanes.faults, overflowed(u), bad_rates))

    @property
    def _growing(self) -> set[int]:
        return {row for x in self.channels.each for row, change in x.changes if change > 0}

    def _next(self, keys: Keys, stream: Stream, lanes: _Lanes, left: Array) -> _Lanes:
        each, dtype = self.channels.each, left.dtype
        rates, are_bad = zip(*(self.channels.rate(x, lanes.counts) for x in each), strict=True)
        *sums, total = itertools.accumulate(rates)
        spent = lanes.spent + stream.exponential(2 * lanes.number, dtype) / total
        pick = stored(bits.uniform(*stream.block(2 * lanes.number + 1), dtype)) * total
        last = sum(((pick > x).astype(jnp.int32) for x in sums), jnp.zeros_like(lanes.last))
        last = jnp.where(spent < left, last, len(each))
        # A count that has wrapped around must stay negative to be seen.
        stops = [x < 0 for row, x in enumerate(lanes.counts) if row in self._growing]
        if self.halts is not None:
            stops.append(
                jax.vmap(self.halts, -1)(self.channels.census.field(jnp.stack(lanes.counts)))
            )
        for is_stopped in stops:
            last = jnp.where(is_stopped, len(each), last)
        for k, is_bad in enumerate(are_bad):
            last = jnp.where(is_bad, -1 - k, last)
        last = jnp.where((lanes.last >= 0) & (lanes.last < len(each)), last, lanes.last)
        last, counts, faults = apart(last), list(lanes.counts), lanes.faults
        for k, channel in enumerate(each):
            for row, change in channel.changes:
                counts[row] += jnp.where(last == k, np.int32(change), 0)
        if self.events is not None:
            events = self.events.at(0.5)
            fresh, were = bits.branched(keys, lanes.number), events.truths(lanes.counts)
            state, more = events.settled(fresh, jnp.stack(counts), were)
            counts, faults = list(state), first_of(faults, more)
        return _Lanes(lanes.number + 1, counts, spent, last, faults)
