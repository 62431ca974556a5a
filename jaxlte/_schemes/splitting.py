"""The boundary-preserving schemes with an exact heat step."""

import functools
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp

from .._core.shapes import Fields, Keys
from .._random.tally import Tally
from .._reaction.choice import Kind, checked_kind
from .._reaction.reaction import Reaction
from .._resolution.scheme_traits import SchemeTraits
from .._transport.heat import Heat
from .part_builder import PartBuilder
from .scheme import BatchedScheme, Halved, Stage
from .system import System

T = TypeVar("T")


class Splitting(BatchedScheme):
    """A reaction and a heat step in turn, each of which keeps the bounds."""

    # Keyword-only, so that a subclass's own fields come first.
    reaction: Kind = eqx.field(static=True, default=None, kw_only=True)
    reacts_once: ClassVar[bool] = True

    def __check_init__(self) -> None:
        checked_kind(self.reaction)


def takes_reaction_first(scheme: type[T]) -> type[T]:
    """Let this class, though not its subclasses, take `reaction` by position too."""
    by_keyword = scheme.__init__

    @functools.wraps(by_keyword)
    def init(self: T, *values: Any, **named: Any) -> None:
        if type(self) is scheme and len(values) == 1:
            by_keyword(self, reaction=values[0], **named)  # type: ignore[call-arg]
        else:
            by_keyword(self, *values, **named)

    scheme.__init__ = init  # type: ignore[method-assign, assignment]
    return scheme


class _LieParts(NamedTuple):
    """The parts of a Lie–Trotter step."""

    react: Reaction
    diffuse: Heat


@takes_reaction_first
class LTE(Splitting):
    """Lie–Trotter-Exact: react, then diffuse exactly.

    `reaction` is "exact", "split", or None for the exact one where it exists.
    """

    def build(self, lattice: PartBuilder | System) -> _LieParts:
        return _LieParts(lattice.reaction(self.reaction), lattice.heat())

    def advance(
        self, parts: _LieParts, keys: Keys, state: Fields, stage: Stage
    ) -> tuple[Fields, Tally]:
        u, tally = parts.react(keys, state)
        return parts.diffuse(u), tally


class _StrangParts(NamedTuple):
    """The parts of a Strang step."""

    react: Reaction
    diffuse: Halved[Heat]


@takes_reaction_first
class Strang(Splitting):
    """Half a heat step, the reaction, and half a heat step. `reaction` is as for `LTE`."""

    _traits: ClassVar[SchemeTraits] = SchemeTraits(halved="heat")

    def build(self, lattice: PartBuilder | System) -> _StrangParts:
        return _StrangParts(
            lattice.reaction(self.reaction), Halved(lattice.heat(), lattice.heat(half=True))
        )

    # Adjacent halves merge, and the last is applied only to what is saved.
    def advance(
        self, parts: _StrangParts, keys: Keys, state: Fields, stage: Stage
    ) -> tuple[Fields, Tally]:
        diffuse = stage.at(parts.diffuse.chosen(stage.is_first), jnp.where(stage.is_first, 0.25, 0))
        return parts.react(keys, diffuse(state))

    def read(self, parts: _StrangParts, state: Fields) -> Fields:
        return parts.diffuse.half(state)
