"""The interface between a scheme and the time loop."""

import abc
import dataclasses
from typing import ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._core.shapes import Fields, Keys
from .._core.tracing import Numeric, known
from .._expression.timed import at_time
from .._random.tally import Tally
from .._resolution.scheme_traits import SchemeTraits
from .part_builder import PartBuilder
from .system import Field, System

T = TypeVar("T")


class Stage(NamedTuple):
    """Where a call of `advance` lies in the run."""

    is_first: Bool[Array, ""]  # the state is a plain field
    is_closing: Bool[Array, ""]  # the extra call that ends in a plain field, if the scheme `closes`
    # When the step starts. Parts arrive held at its middle; `at` holds them elsewhere.
    time: Float[Array, ""]
    dt: Float[Array, ""]

    def at(self, part: T, share: Numeric) -> T:
        """`part` with its coefficients held this share of the step after `time`."""
        return at_time(part, self.time + share * self.dt)


class Scheme(eqx.Module):
    """A time-stepping method. Subclass it and write `step` to add one."""

    @abc.abstractmethod
    def step(self, system: System, key: PRNGKeyArray, u: Field) -> tuple[Field, Tally | None]:
        """Advance one path by `system.dt`. Also return the tally of `system.react`, or None."""


class BatchedScheme(Scheme):
    """A scheme that steps all paths together, as the built-in ones do.

    Write `build` and `advance`, or else a `step` that takes paths along the last axis.
    """

    # Whether `advance` calls one reaction and returns its tally, which gives it `LTE`'s gradients.
    reacts_once: ClassVar[bool] = False
    # Whether each saved time takes one more call of `advance`, after which the path starts anew.
    closes: ClassVar[bool] = False
    # The default diffusivity dt / dx².
    default_ratio: ClassVar[float] = 1.0
    _traits: ClassVar[SchemeTraits] = SchemeTraits()

    def build(self, lattice: PartBuilder | System) -> PyTree:
        """The parts that `advance` needs, made once for a run."""
        return System.of(lattice)

    def advance(
        self, parts: PyTree, keys: Keys, state: Fields, stage: Stage
    ) -> tuple[Fields, Tally | None]:
        """One step of a batch. The state starts as the field, and `read` recovers the field."""
        raise ValueError(f"{type(self).__name__} must define `advance` or `step`.")

    def read(self, parts: PyTree, state: Fields) -> Fields:
        return state

    def step(self, system: System, key: PRNGKeyArray, u: Field) -> tuple[Field, Tally | None]:
        parts = self.build(system)

        def batch_step(keys: Keys, u: Fields) -> tuple[Fields, Tally | None]:
            return whole_step(self, parts, keys, u, system.time, system.dt)

        return system._with_keys(batch_step, key, u)


def whole_step(
    scheme: BatchedScheme, parts: PyTree, keys: Keys, u: Fields, t: Array, dt: Array
) -> tuple[Fields, Tally | None]:
    """From a plain field to a plain field."""
    yes, no = jnp.array(True), jnp.array(False)
    state, tally = scheme.advance(parts, keys, u, Stage(yes, no, t, dt))
    if scheme.closes:
        fresh = jax.vmap(lambda key: jax.random.fold_in(key, 1))(keys)
        state, more = scheme.advance(parts, fresh, state, Stage(no, yes, t + dt, dt))
        tally = more if tally is None or more is None else tally.plus(more)
    return scheme.read(at_time(parts, t + 0.75 * dt), state), tally


class _Stepwise(BatchedScheme):
    """A scheme that is run through its own `step`."""

    scheme: Scheme

    def advance(
        self, parts: System, keys: Keys, state: Fields, stage: Stage
    ) -> tuple[Fields, Tally | None]:
        # The loop has counted the steps already.
        parts = dataclasses.replace(parts, time=stage.time).at(stage.time)

        def step(key: PRNGKeyArray, u: Field) -> tuple[Field, Tally | None]:
            result = self.scheme.step(parts, key, u)
            if not isinstance(result, tuple | list) or len(result) != 2:
                raise ValueError(
                    f"{type(self.scheme).__name__}.step must return the field and the tally of "
                    "system.react, or else the field and None."
                )
            return result

        is_batched = isinstance(self.scheme, BatchedScheme)
        return (step if is_batched else jax.vmap(step, (0, -1), (-1, 0)))(keys, state)


def batched(scheme: Scheme) -> BatchedScheme:
    if isinstance(scheme, BatchedScheme) and type(scheme).step is BatchedScheme.step:
        return scheme
    return _Stepwise(scheme)


def default_ratio(scheme: Scheme) -> float:
    return scheme.default_ratio if isinstance(scheme, BatchedScheme) else 1.0


def traits_of(scheme: Scheme) -> SchemeTraits:
    """A user's own scheme is taken to err as LTE does."""
    return scheme._traits if isinstance(scheme, BatchedScheme) else SchemeTraits()


class Halved(eqx.Module, Generic[T]):
    """A part over a whole step, and over half of one. What they share is kept once."""

    whole: T
    unshared: PyTree  # of the half

    def __init__(self, whole: T, half: T) -> None:
        def unshared(ours: Numeric, theirs: Numeric) -> Numeric | None:
            is_shared = np.size(ours) > 16 and np.array_equal(*known((ours, theirs), (0, 1)))
            return None if is_shared else ours

        self.whole, self.unshared = whole, jax.tree.map(unshared, half, whole)

    @property
    def half(self) -> T:
        return eqx.combine(self.unshared, self.whole)

    def chosen(self, is_half: Bool[Array, ""]) -> T:
        def choose(half: Numeric, whole: Numeric) -> Numeric:
            return whole if half is None else jnp.where(is_half, half, whole)

        return jax.tree.map(choose, self.unshared, self.whole, is_leaf=lambda x: x is None)
