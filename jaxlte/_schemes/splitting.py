"""The boundary-preserving schemes."""

from typing import ClassVar

from jax import lax
from jaxtyping import Array, Bool

from .._sampler.tally import Tally
from .scheme import BatchedScheme
from .system import Field, Keys, Part, System


class LTE(BatchedScheme):
    """Lie–Trotter-Exact: react exactly, then diffuse exactly."""

    _parts: ClassVar[tuple[Part, ...]] = ("reaction", "heat")

    def step(self, system: System, key: Keys, u: Field) -> tuple[Field, Tally]:
        u, tally = system.react(key, u)
        return system.diffuse(u), tally


class Strang(BatchedScheme):
    """Half a heat step, the exact reaction, and half a heat step."""

    _parts: ClassVar[tuple[Part, ...]] = ("reaction", "heat", "half_heat")

    def step(self, system: System, key: Keys, u: Field) -> tuple[Field, Tally]:
        u, tally = system.react(key, system.diffuse_half(u))
        return system.diffuse_half(u), tally

    # In the time loop adjacent halves merge, and the last is applied only to what is saved.
    def _advance(
        self, system: System, keys: Keys, state: Field, is_first: Bool[Array, ""]
    ) -> tuple[Field, Tally]:
        diffused = lax.cond(is_first, System.diffuse_half, System.diffuse, system, state)
        return system.react(keys, diffused)

    def _read(self, system: System, state: Field) -> Field:
        return system.diffuse_half(state)
