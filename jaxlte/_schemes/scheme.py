"""The interface between a scheme and the time loop."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, Bool, PRNGKeyArray

from .._sampler.tally import Tally
from .system import ALL_PARTS, Field, Keys, Part, System


class Scheme(eqx.Module):
    """A time-stepping method. Subclass it and write `step` to add one."""

    _parts: ClassVar[tuple[Part, ...]] = ALL_PARTS

    @abc.abstractmethod
    def step(self, system: System, key: PRNGKeyArray, u: Field) -> tuple[Field, Tally | None]:
        """Advance one path by `system.dt`. Also return the tally of `system.react`, or None."""

    def _advance(
        self, system: System, keys: Keys, state: Field, is_first: Bool[Array, ""]
    ) -> tuple[Field, Tally | None]:
        """Step a batch. The state starts as the field, and `_read` recovers the field later."""
        return jax.vmap(lambda key, u: self.step(system, key, u), (0, 1), (1, 0))(keys, state)

    def _read(self, system: System, state: Field) -> Field:
        return state


class BatchedScheme(Scheme):
    """A scheme whose `step` takes a whole batch, so that all paths share one buffer."""

    def _advance(
        self, system: System, keys: Keys, state: Field, is_first: Bool[Array, ""]
    ) -> tuple[Field, Tally | None]:
        return self.step(system, keys, state)
