"""What is kept of a batch's paths: the fields, the moments of a function, or a count."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._core.checks import is_within
from .._core.staging import Staged
from .moments import Moments

Fields = Float[Array, "nodes paths"]
Mask = Bool[Array, "paths"]


class Collector(eqx.Module):
    """Looks at the fields at each saved time. `is_real` is false for paths that pad a batch."""

    def start(self, is_real: Mask) -> PyTree:
        return None

    @abc.abstractmethod
    def observe(self, memory: PyTree, u: Fields, is_real: Mask) -> tuple[PyTree, PyTree]:
        """The memory for the next saved time, and the record of this one."""

    def summarise(self, memory: PyTree, records: PyTree) -> PyTree:
        return records

    @abc.abstractmethod
    def values_per_path(self, nodes: int, saves: int) -> int:
        """How many numbers each path of a batch occupies, beyond its working state."""


class KeepFields(Collector):
    def observe(self, memory: None, u: Fields, is_real: Mask) -> tuple[None, Fields]:
        return None, u

    def summarise(self, memory: None, records: Array) -> Float[Array, "paths saves nodes"]:
        return records.transpose(2, 0, 1)

    def values_per_path(self, nodes: int, saves: int) -> int:
        return 2 * nodes * saves


class KeepMoments(Collector):
    function: Staged

    def values(self, u: Fields) -> PyTree[Float[Array, "... paths"]]:
        return jax.vmap(self.function, in_axes=1, out_axes=-1)(u)

    def observe(self, memory: None, u: Fields, is_real: Mask) -> tuple[None, Any]:
        return None, jax.tree.map(lambda values: Moments.of(values, is_real), self.values(u))

    def values_per_path(self, nodes: int, saves: int) -> int:
        return 2 * sum(shape.size for shape in jax.tree.leaves(self.function.shapes))


class CountInside(Collector):
    """Counts the paths that were inside the bounds at every saved time. NaN is outside."""

    bounds: tuple[float, float] = eqx.field(static=True)

    def start(self, is_real: Mask) -> Mask:
        return is_real

    def observe(self, memory: Mask, u: Fields, is_real: Mask) -> tuple[Mask, None]:
        return memory & is_within(u, self.bounds).all(axis=0), None

    def summarise(self, memory: Mask, records: None) -> Array:
        return jnp.sum(memory)

    def values_per_path(self, nodes: int, saves: int) -> int:
        return 0
