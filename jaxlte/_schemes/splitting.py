"""The boundary-preserving schemes with an exact heat step."""

from typing import ClassVar, NamedTuple

from .._heat.propagator import Propagator
from .._reaction.reaction import Fields, Keys, Reaction
from .._reaction.tally import Tally
from .lattice import Lattice
from .scheme import BatchedScheme, Stage, either
from .system import System


class _LieParts(NamedTuple):
    react: Reaction
    diffuse: Propagator


class LTE(BatchedScheme):
    """Lie–Trotter-Exact: react, then diffuse exactly."""

    reacts_once: ClassVar[bool] = True

    def build(self, lattice: Lattice | System) -> _LieParts:
        return _LieParts(lattice.reaction(), lattice.heat())

    def advance(
        self, parts: _LieParts, keys: Keys, state: Fields, stage: Stage
    ) -> tuple[Fields, Tally]:
        u, tally = parts.react(keys, state)
        return parts.diffuse(u), tally


class _StrangParts(NamedTuple):
    react: Reaction
    diffuse: Propagator
    diffuse_half: Propagator


class Strang(BatchedScheme):
    """Half a heat step, the reaction, and half a heat step."""

    reacts_once: ClassVar[bool] = True

    def build(self, lattice: Lattice | System) -> _StrangParts:
        return _StrangParts(lattice.reaction(), lattice.heat(), lattice.heat(half=True))

    # Adjacent halves merge, and the last is applied only to what is saved.
    def advance(
        self, parts: _StrangParts, keys: Keys, state: Fields, stage: Stage
    ) -> tuple[Fields, Tally]:
        diffuse = either(stage.is_first, parts.diffuse_half, parts.diffuse)
        return parts.react(keys, diffuse(state))

    def read(self, parts: _StrangParts, state: Fields) -> Fields:
        return parts.diffuse_half(state)
