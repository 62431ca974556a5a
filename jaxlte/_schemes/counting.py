"""The scheme that takes the place of the user's for whole numbers."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from .._core import bits
from .._core.shapes import Fields, Keys
from .._core.tracing import numpy_rules, refuse_gradient, varying_like
from .._counts.census import Census, Counts
from .._counts.channels import Channels, overflowed
from .._counts.direct import Direct
from .._counts.event_runner import EventRunner, Faults
from .._counts.hops import Hops, moving_rows
from .._counts.leaps import Leaps
from .._domains.domain import Domain
from .._models.reactions import Reactions
from .._random.tally import Tally, first_of
from .._reaction.choice import Kind
from .matched import Matched
from .names import scheme_name
from .part_builder import PartBuilder
from .scheme import BatchedScheme, Stage
from .splitting import LTE, Strang
from .with_events import Opening, with_events

_NO_GRADIENT = (
    "whole numbers have no derivative. Use differences of jaxlte.expectation or a scan instead."
)


class CountingParts(NamedTuple):
    """The parts of a step of whole numbers."""

    react: Direct | Leaps
    move: Hops | None
    events: EventRunner | None
    census: Census


class Counting(Opening):
    """Half a move, the reactions, and half a move. The state holds the counts."""

    is_exact: bool = eqx.field(static=True)
    joins_halves: bool = eqx.field(static=True)  # of the moves in successive steps

    @property
    def closes(self) -> bool:  # type: ignore[override]
        return self.joins_halves

    def build(self, lattice: PartBuilder) -> CountingParts:  # type: ignore[override]
        posed, dt, platform = lattice.posed, lattice.dt, lattice.equation.mode.platform
        census = Census.of(posed.domain, posed.u0)
        channels, events = Channels.of(posed, census), EventRunner.of(posed, census)
        watched = events if events and events.watched else None
        react = Direct(channels, dt, watched) if self.is_exact else Leaps.of(channels, dt, platform)
        parts = CountingParts(react, Hops.of(posed.domain, census, dt), events, census)
        refuse_gradient(posed.u0, _NO_GRADIENT)
        return refuse_gradient(parts, _NO_GRADIENT)

    def opened(
        self, parts: PyTree, keys: Keys, paths: Int[Array, " paths"], u0: Fields, t: Array
    ) -> tuple[Counts, Faults]:
        u = parts.census.first(keys, paths, refuse_gradient(u0, _NO_GRADIENT))
        faults = overflowed(u)
        u, more = parts.events.opening(keys, u, t) if parts.events else (u, faults)
        return u, first_of(faults, more)

    def read(self, parts: CountingParts, state: Counts) -> Fields:
        return parts.census.field(state)

    @numpy_rules()
    def advance(
        self, parts: CountingParts, keys: Keys, state: Counts, stage: Stage
    ) -> tuple[Counts, Tally]:
        react, move, events, _ = parts
        tally = Tally.zero(keys.shape)

        def half(number: Array, carry: tuple[Counts, Faults]) -> tuple[Counts, Faults]:
            """A move and, unless it is the last one, the reactions."""
            u, faults = carry
            numbers = (4 * number + np.arange(4)).astype(jnp.uint32)
            to_move, after_move, to_react, after_reactions = (
                bits.branched(keys, k) for k in numbers
            )
            is_last = stage.is_closing | (number == 1)
            were = events.at(number / 2).truths(u) if events else []
            if move is not None:
                is_half = stage.is_first | stage.is_closing | (not self.joins_halves)
                middle = jnp.where(stage.is_closing, -0.25, (0.25 + number / 2) * is_half)
                u, moving = stage.at(move, middle)(to_move, u, is_half)
                faults = first_of(faults, moving.faults)
            if events is not None:
                due = [x & is_last for x in events.due]
                u, more = events.at((number + 1) / 2).after(after_move, u, were, due)
                faults = first_of(faults, more)

            def reacted() -> tuple[Counts, Faults]:
                new, reacting = react(to_react, u)
                more = reacting.faults
                if events is not None and not self.is_exact:
                    halfway = events.at(0.5)
                    new, more = halfway.settled(after_reactions, new, halfway.truths(u))
                return new, first_of(faults, reacting.faults, more)

            if not (self.joins_halves or events):
                return reacted()
            return lax.cond(is_last, lambda: (u, faults), reacted)

        start = varying_like((state, tally.faults), state, keys)
        u, faults = lax.fori_loop(0, 2, half, start) if events else half(jnp.int32(0), start)
        return u, tally._replace(faults=faults)


def scheme_for(domain: Domain, scheme: BatchedScheme, kind: Kind) -> BatchedScheme:
    """`kind` is the reaction that was chosen for whole numbers."""
    if not isinstance(domain.problem.model, Reactions):
        return with_events(domain, scheme)
    return Counting(kind != "split", bool(moving_rows(domain)) and not domain.problem.events)


def check_counts_scheme(scheme: object) -> None:
    if type(scheme) not in (LTE, Strang, Matched):
        raise ValueError(
            f"the scheme {scheme_name(scheme)} cannot keep whole numbers; leave it out, or pass "  # type: ignore[arg-type]
            "'lte-exact' or 'lte-split'."
        )
