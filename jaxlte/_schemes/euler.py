"""The classical schemes, for comparison. They are not clipped, and do leave the bounds."""

from typing import ClassVar, NamedTuple

from jaxtyping import Array, Float

from .._core.shapes import Fields, Keys
from .._reaction.euler_step import EulerStep
from .._resolution.scheme_traits import SchemeTraits
from .._transport.generator import Generator
from .._transport.heat import Heat
from .part_builder import PartBuilder
from .scheme import BatchedScheme, Stage
from .system import System


class _ExplicitParts(NamedTuple):
    """The parts of an explicit step."""

    react: EulerStep
    laplacian: Generator
    dt: Float[Array, ""]


class EulerMaruyama(BatchedScheme):
    """The step that is explicit in every term. It is unstable once dt > dx² / (2 diffusivity)."""

    _traits: ClassVar[SchemeTraits] = SchemeTraits("explicit", is_euler=True)

    def build(self, lattice: PartBuilder | System) -> _ExplicitParts:
        return _ExplicitParts(lattice.euler(), lattice.generator(), lattice.dt)

    def advance(
        self, parts: _ExplicitParts, keys: Keys, state: Fields, stage: Stage
    ) -> tuple[Fields, None]:
        add = parts.laplacian.rounding.add
        return add(parts.react(keys, state), parts.dt * parts.laplacian(state)), None


class _Parts(NamedTuple):
    """The parts of a step that is explicit in the reaction alone."""

    react: EulerStep
    diffuse: Heat


class ExponentialEuler(BatchedScheme):
    """Euler's step for the drift and the noise, and then the exact heat step."""

    _traits: ClassVar[SchemeTraits] = SchemeTraits(is_euler=True)

    def build(self, lattice: PartBuilder | System) -> _Parts:
        return _Parts(lattice.euler(), lattice.heat())

    def advance(
        self, parts: _Parts, keys: Keys, state: Fields, stage: Stage
    ) -> tuple[Fields, None]:
        return parts.diffuse(parts.react(keys, state)), None


class SemiImplicitEuler(ExponentialEuler):
    """Euler's step for the drift and the noise, and then an implicit heat step."""

    _traits: ClassVar[SchemeTraits] = SchemeTraits("implicit", is_euler=True)

    def build(self, lattice: PartBuilder | System) -> _Parts:
        return _Parts(lattice.euler(), lattice.implicit_heat())
