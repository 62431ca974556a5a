"""The events of a run, on amounts or on whole numbers."""

import dataclasses
import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree, UInt32

from .._analysis.actions import Action, Reader
from .._analysis.posed import PosedProblem
from .._core import bits
from .._core.bounds import Bounds
from .._core.checks import is_within
from .._core.shapes import Fields, Keys
from .._core.side_by_side import anywhere
from .._core.tracing import Numeric, numpy_rules, refuse_gradient, varying_like
from .._core.trees import replaced
from .._domains.species_domain import onto_bounds
from .._expression.timed import at_time
from .._random.streams import Stream
from .._random.tally import (
    BAD_EVENT,
    ENDLESS_EVENTS,
    OVERFLOW,
    blaming,
    fault,
    first_of,
    in_any_lane,
)
from .._random.whole_draws import binomial
from .census import Census

Faults = UInt32[Array, " paths"]
Truths = list[Bool[Array, "*nodes paths"]]  # of each condition

# The clock is read this share ahead, so that its rounding never leaves it short of a round time.
LEAD = 1e-6
_MOST_ROUNDS = 100
_NO_GRADIENT = "an event with `when` makes the paths jump, so their derivative would be biased."


class EventRunner(eqx.Module):
    """Events in their order. The state has the species first; with a census it holds counts."""

    actions: tuple[Action, ...]
    times: tuple[Numeric, ...]  # of each
    reader: Reader
    is_free: Numeric
    census: Census | None
    bounds: tuple[Bounds, ...] = eqx.field(static=True)
    has_opening: bool = eqx.field(static=True)  # whether any may happen at t = 0
    # False in a trial, whose runs with different steps must draw alike.
    is_random: bool = eqx.field(static=True, default=True)
    step: tuple[Array, Array] | None = None  # the times at which it begins and ends

    @classmethod
    @numpy_rules()
    def of(
        cls, posed: PosedProblem, census: Census | None = None, is_random: bool = True
    ) -> "EventRunner | None":
        domain, events = posed.domain, posed.domain.problem.events
        if not events:
            return None
        actions = tuple(Action.of(event, domain) for event in events)
        used = frozenset().union(*(action.event.used for action in actions))
        return cls(
            actions,
            tuple(np.array(event.at) for event in events),
            Reader.of(domain, posed.analysis.local, used),
            domain.with_species_first(domain.is_free)[..., None],
            census,
            posed.analysis.box.bounds,
            any(event.when or 0 in event.at for event in events),
            is_random,
        )

    @property
    def watched(self) -> list[int]:
        """Those that have a condition."""
        return [k for k, action in enumerate(self.actions) if action.event.when]

    def at(self, share: Numeric) -> "EventRunner":
        """That far into the step. Its end must be the next one's start to the last bit."""
        start, end = self.step or (0, 0)
        t = jnp.where(share == 1, end, start + share * (end - start))
        return at_time(self, t * (1 + LEAD))

    def truths(self, state: Fields | Sequence[Array]) -> Truths:
        return [self._truth(k, state) for k in self.watched]

    def opening(self, keys: Keys, state: Fields, t: Numeric) -> tuple[Fields, Faults]:
        """The events of t = 0. A run from a later time goes on from a field after its events."""
        if not self.has_opening:
            return state, jnp.zeros(keys.shape, jnp.uint32)
        here = in_step(self, t, t).at(0)
        were = [truth & (t > 0) for truth in here.truths(state)]
        return here.after(keys, state, were, [(x == 0).any() & (t == 0) for x in self.times])

    @property
    def due(self) -> list[Array]:
        """Whether each has a time in the step."""
        start, end = (t * (1 + LEAD) for t in self.step or ())
        return [((start < x) & (x <= end)).any() for x in self.times]

    def after(
        self, keys: Keys, state: Fields, were: Truths, due: list[Array]
    ) -> tuple[Fields, Faults]:
        """Those that are due, and then those whose condition has turned true."""
        faults = varying_like(jnp.zeros(keys.shape, jnp.uint32), keys, state)
        for k in (k for k, times in enumerate(self.times) if times.size):
            state, faults = self._if_any(k, due[k], bits.branched(keys, k), state, faults)
        state, more = self.settled(bits.branched(keys, len(self.times)), state, were)
        return state, first_of(faults, more)

    def settled(self, keys: Keys, state: Fields, were: Truths) -> tuple[Fields, Faults]:
        """One event may turn another's condition true, so they go on until none has."""
        faults = jnp.zeros(keys.shape, jnp.uint32)
        if not were:
            return state, faults

        def pending(state: Fields, were: Truths) -> Array:
            turned = (now & ~was for now, was in zip(self.truths(state), were, strict=True))
            return functools.reduce(jnp.logical_or, turned)

        def round(
            carry: tuple[Array, Fields, Truths, Faults],
        ) -> tuple[Array, Fields, Truths, Faults]:
            number, state, were, faults = carry
            for index, k in enumerate(self.watched):
                truth, fresh = (
                    self._truth(k, state),
                    bits.branched(keys, number * len(self.times) + k),
                )
                state, faults = self._if_any(k, truth & ~were[index], fresh, state, faults)
                # A condition that this has made false is ready again.
                were = [*were[:index], truth, *were[index + 1 :]]
                were = [a & b for a, b in zip(were, self.truths(state), strict=True)]
            return number + 1, state, were, faults

        start = jnp.uint32(0), refuse_gradient(state, _NO_GRADIENT), were, faults
        _, state, were, faults = lax.while_loop(
            lambda x: anywhere(pending(x[1], x[2])) & (x[0] < _MOST_ROUNDS),
            round,
            varying_like(start, state, keys),
        )
        return state, first_of(faults, fault(ENDLESS_EVENTS, in_any_lane(pending(state, were))))

    def _amounts(self, state: Fields | Sequence[Array]) -> list[Array]:
        """As `us` shows them, so that a condition holds where a user sees it hold."""
        census = self.census
        return [
            row if census is None else row.astype(census.sizes.dtype) / census.sizes
            for row in state
        ]

    @numpy_rules()
    def _truth(self, k: int, state: Fields | Sequence[Array]) -> Array:
        value = self.actions[k].event.when.of(self.reader.names(self._amounts(state)))  # type: ignore[union-attr]
        return jnp.broadcast_to((value != 0) & self.is_free.any(axis=0), state[0].shape)

    @numpy_rules()
    def _if_any(
        self, k: int, fires: Array, keys: Keys, state: Fields, faults: Faults
    ) -> tuple[Fields, Faults]:
        def happened() -> tuple[Fields, Faults]:
            new, is_bad = self._changed(self.actions[k], keys, state)
            is_met = fires & self.is_free
            more = blaming(BAD_EVENT, k, in_any_lane(is_bad & is_met))
            if self.census is not None:
                more = first_of(more, fault(OVERFLOW, in_any_lane((new < 0) & is_met)))
            return jnp.where(is_met, new, state), first_of(faults, more)

        return lax.cond(anywhere(fires), happened, lambda: (state, faults))

    def _changed(self, action: Action, keys: Keys, state: Fields) -> tuple[Fields, Array]:
        """The new state, and where it has left the bounds."""
        u, transfer = jnp.stack(self._amounts(state)), action.event.transfer
        if self.census is not None and transfer is not None:
            chance = action.chance(self.reader, u)
            moved = binomial(
                Stream.over(keys, chance), 0, state[transfer.source], chance, 1 - chance
            )
            return action.transferred(state, moved), jnp.isnan(chance)
        fixed = jax.random.wrap_key_data(0 * jax.random.key_data(keys), impl="threefry2x32")
        rows = zip(
            action(self.reader, keys if self.is_random else fixed, u), self.bounds, strict=True
        )
        new = jnp.stack([onto_bounds(row, bounds) for row, bounds in rows])
        limits = np.transpose(self.bounds).reshape(2, -1, *[1] * (u.ndim - 1))
        # The Euler schemes may have left the bounds by themselves.
        is_bad = ~is_within(new, limits) & is_within(u, limits)
        if self.census is None:
            return new, is_bad
        return jnp.where(new == u, state, self.census.rounded(bits.branched(keys, 0), new)), is_bad


def in_step(parts: PyTree, start: Numeric, end: Numeric) -> PyTree:
    return replaced(parts, EventRunner, lambda x: dataclasses.replace(x, step=(start, end)))
