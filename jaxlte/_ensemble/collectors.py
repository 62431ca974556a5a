"""What is kept of a batch's paths: values for each, moments, a count, or a first passage."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.checks import is_within
from .._core.moments import Moments
from .._core.shapes import Fields, Keys
from .._core.tracing import Numeric, namespace, shaped, working_dtype
from .._expression.staging import Staged, stage
from .._random.tally import Tally

Mask = Bool[Array, "paths"]
Step = Int[Array, ""]

NEVER = np.iinfo(np.int32).max


class Collector(eqx.Module):
    """What looks at the fields at each saved time. Paths that pad a batch are not `is_real`."""

    # Whether its summary starts with an axis of paths.
    is_per_path: ClassVar[bool] = False
    hides_outside: ClassVar[bool] = True

    def start(self, is_real: Numeric) -> PyTree:
        return None

    @abc.abstractmethod
    def at_save(self, job: Any, carry: Any, u: Fields, step: Step) -> tuple[PyTree, PyTree]:
        """The memory for the next saved time, and the record of this one. It may be repeated."""

    def advance(
        self, job: Any, memory: PyTree, keys: Keys, number: Step, state: Fields, leg: Any
    ) -> tuple[PyTree, Fields, Tally]:
        """One stage of the `BatchJob`. A collector that follows every step adds to its memory."""
        return memory, *job.advance(keys, number, state, leg)

    def summarise(self, memory: PyTree, records: PyTree) -> PyTree:
        """From records that are stacked by saved time. It also runs on the host."""
        return records

    def cares(self, memory: PyTree, failed_at: Int[Array, "paths"]) -> Numeric:
        """Whether a fault in this step spoils the result."""
        return True

    def recorded(self, nodes: int) -> int:
        """How many numbers a path gives at one saved time."""
        return 0


class Applying(Collector):
    """A collector that applies the user's function to each field.

    Its record is made in three parts, of which only the first must be in the loop's program.
    """

    function: Staged | None  # None keeps the field

    def at_save(self, job: Any, carry: Any, u: Fields, step: Step) -> tuple[PyTree, PyTree]:
        handed = self.handed(job, carry.memory, u, step)
        if self.function is None:
            return carry.memory, handed
        return carry.memory, self.reduced(self.evaluated(self.function, handed), carry)

    def handed(self, job: Any, memory: PyTree, u: Fields, step: Step) -> PyTree:
        """What the function is needed for."""
        return u

    @staticmethod
    def evaluated(function: Staged, handed: PyTree) -> PyTree:
        return jax.vmap(function, in_axes=-1, out_axes=-1)(handed)

    def reduced(self, evaluated: PyTree, carry: Any) -> PyTree:
        """The record. It also runs on the host, with a first axis of saved times."""
        return evaluated

    def without_function(self) -> "Applying":
        """One whose record is what is `handed`."""
        return KeepValues(None)

    def values(self, u: Fields) -> PyTree[Float[Array, "... paths"]]:
        return u if self.function is None else Applying.evaluated(self.function, u)

    def shapes(self, field: tuple[int, ...]) -> PyTree:
        return shaped(field) if self.function is None else self.function.shapes

    def recorded(self, nodes: int) -> int:
        return sum(shape.size for shape in jax.tree.leaves(self.shapes((nodes,))))


class KeepValues(Applying):
    """A collector of the function's value for every path and saved time."""

    is_per_path: ClassVar[bool] = True

    def summarise(self, memory: None, records: PyTree) -> PyTree[Float[Array, "paths saves ..."]]:
        return jax.tree.map(lambda x: namespace(x).moveaxis(x, -1, 0), records)


class KeepCounts(KeepValues):
    """A collector of the fields, and of the whole numbers that they stand for."""

    def at_save(self, job: Any, carry: Any, u: Fields, step: Step) -> tuple[None, PyTree]:
        return None, (u, carry.state)

    def shapes(self, field: tuple[int, ...]) -> PyTree:
        return shaped(field), jax.ShapeDtypeStruct(field, np.int32)


class KeepMoments(Applying):
    """A collector of the mean and the spread of the function's values over the paths."""

    function: Staged

    def reduced(self, evaluated: PyTree, carry: Any) -> PyTree:
        return jax.tree.map(lambda values: Moments.of(values, carry.is_real), evaluated)


class CountInside(Collector):
    """A collector of which paths were inside the bounds at every saved time. NaN is outside."""

    bounds: Any = eqx.field(static=True)  # a pair, or one for each species
    is_per_path: ClassVar[bool] = True
    hides_outside: ClassVar[bool] = False

    def start(self, is_real: Numeric) -> Numeric:
        return is_real

    def at_save(self, job: Any, carry: Any, u: Fields, step: Step) -> tuple[Mask, None]:
        limits = np.transpose(self.bounds).reshape(2, -1, *[1] * (u.ndim - 1))
        return carry.memory & is_within(u, limits).all(axis=tuple(range(u.ndim - 1))), None

    def summarise(self, memory: Mask, records: None) -> Mask:
        return memory


class FirstPassage(Collector):
    """The first step after which a path meets the condition, or `NEVER`."""

    condition: Staged
    every: Numeric  # only the steps that are multiples of this are tested
    is_per_path: ClassVar[bool] = True

    def start(self, is_real: Numeric) -> Numeric:
        return namespace(is_real).full(is_real.shape, NEVER, np.int32)

    def at_save(self, job: Any, carry: Any, u: Fields, step: Step) -> tuple[Array, None]:
        is_met = jax.vmap(self.condition, in_axes=-1)(u) & (step % self.every == 0)
        return jnp.where(is_met, jnp.minimum(carry.memory, step), carry.memory), None

    def summarise(self, memory: Array, records: None) -> Array:
        return memory

    def cares(self, memory: Array, failed_at: Int[Array, "paths"]) -> Array:
        return failed_at < jnp.maximum(memory, 1)


def _staged(
    name: str, function: Any, finish: Callable[[PyTree], PyTree], shape: tuple[int, ...]
) -> Staged:
    if not callable(function):
        raise ValueError(f"{name} must be a function of one field, got {function!r:.80}.")
    try:
        return stage(lambda u: finish(jax.tree.map(jnp.asarray, function(u))), shaped(shape))
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"{name} cannot be traced by JAX; write it with jax.numpy, "
            "and without a Python `if` on u."
        ) from error
    except TypeError as error:
        if "required positional argument: 'grid'" not in str(error):
            raise
        raise ValueError(
            f"{name} must take the field alone here; only `solve` also passes a grid."
        ) from None


def statistic(fn: Callable[[Any], PyTree], shape: tuple[int, ...]) -> Staged:
    def as_floats(values: PyTree) -> PyTree:
        if any(map(np.iscomplexobj, jax.tree.leaves(values))):
            raise ValueError("fn returns complex values; return the two parts separately.")
        if not jax.tree.leaves(values):
            raise ValueError("fn returns nothing; it must return an array or a pytree of arrays.")
        return jax.tree.map(lambda x: x.astype(working_dtype()), values)

    return _staged("fn", fn, as_floats, shape)


def predicate(condition: Callable[[Any], Any], shape: tuple[int, ...]) -> Staged:
    def as_truth(value: PyTree) -> Array:
        if not isinstance(value, jax.Array) or value.size != 1 or value.dtype != bool:
            raise ValueError(
                "condition must return one true or false for a field; compare, and join the "
                "nodes with .all() or .any()."
            )
        return value.reshape(())

    return _staged("condition", condition, as_truth, shape)


def evaluated_at_each_time(kind: type[Applying], function: Staged, handed: PyTree) -> PyTree:
    return jax.vmap(functools.partial(kind.evaluated, function))(handed)
