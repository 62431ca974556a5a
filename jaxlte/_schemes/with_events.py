"""The scheme that takes the place of the user's in a problem with events."""

import abc

import equinox as eqx
from jaxtyping import Array, Int, PyTree

from .._core import bits
from .._core.shapes import Fields, Keys
from .._counts.event_runner import EventRunner, Faults
from .._domains.domain import Domain
from .._random.tally import Tally, first_of
from .noiseless_builder import NoiselessBuilder
from .part_builder import PartBuilder
from .scheme import BatchedScheme, Stage, whole_step

# No reaction or noise branches its keys by this number.
_BRANCH = 2**31 - 1


class Opening(BatchedScheme):
    """A scheme that makes its first state itself, and can `read` that too."""

    @abc.abstractmethod
    def opened(
        self, parts: PyTree, keys: Keys, paths: Int[Array, " paths"], u0: Fields, t: Array
    ) -> tuple[Fields, Faults]: ...


class WithEvents(Opening):
    """Another scheme, each of whose steps ends in a plain field, and then in the events."""

    inner: BatchedScheme
    has_species_axis: bool = eqx.field(static=True)

    def build(self, lattice: PartBuilder) -> PyTree:  # type: ignore[override]
        events = EventRunner.of(lattice.posed, is_random=not isinstance(lattice, NoiselessBuilder))
        return self.inner.build(lattice), events, lattice.walls()

    def _by_species(self, u: Fields) -> Fields:
        return u if self.has_species_axis else u[None]

    def opened(
        self, parts: PyTree, keys: Keys, paths: Int[Array, " paths"], u0: Fields, t: Array
    ) -> tuple[Fields, Faults]:
        u, faults = parts[1].opening(keys, self._by_species(u0), t)
        return u.reshape(u0.shape), faults

    def advance(
        self, parts: PyTree, keys: Keys, state: Fields, stage: Stage
    ) -> tuple[Fields, Tally]:
        inner, events, walls = parts
        were = events.at(0).truths(self._by_species(state))
        u, tally = whole_step(self.inner, inner, keys, state, stage.time, stage.dt)
        u, tally = self._by_species(stage.at(walls, 1)(u)), tally or Tally.zero(keys.shape)
        u, faults = events.at(1).after(bits.branched(keys, _BRANCH), u, were, events.due)
        return u.reshape(state.shape), tally._replace(faults=first_of(tally.faults, faults))


def with_events(domain: Domain, scheme: BatchedScheme) -> BatchedScheme:
    return WithEvents(scheme, bool(domain.species_names)) if domain.problem.events else scheme
