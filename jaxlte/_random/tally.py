"""The sampler's count of its work and of its failures."""

import functools
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._core.tracing import Numeric, fail_if, is_traced

T = TypeVar("T")

ROUND_CAP = (
    "the exact sampler reached its safety cap on rejection rounds, so no result is returned. "
    "Check that the state and the model's numbers are finite."
)
BOUND_EXCEEDED = (
    "a rejection bound of the exact sampler was exceeded, so the draws would not be exact. "
    "Check that the drift and the diffusion are smooth."
)
BAD_SETUP = (
    "the traced arguments are not valid: the state is NaN or outside the bounds, the model "
    "breaks the method's assumptions, or the step needs too many substeps (noise too small). "
    "Repeat the call outside jit and vmap for the exact cause."
)
NO_NOISE = (
    "a gradient through the exact sampler needs noise > 0. For noise = 0 use "
    "reaction='split' or scheme='matched'."
)
BLOW_UP = (
    "a path blew up: it became infinite or NaN. Check that the drift holds large values back. "
    "With traced arguments, the drift may also point outward at a bound, or dt may be too long "
    "for the matched scheme; repeat the call outside jit and vmap for the exact cause."
)
UNRESOLVED = (
    "the default dt, which was chosen before the traced numbers were known, is far too long for "
    "them. Repeat the call outside jit and vmap, and pass the dt in its settings."
)
OTHER_LAW = (
    "a noise changed its form at some place, time or value of another species, where it has not "
    "the law that was found for it. Give each form a noise of its own, switched on and off by a "
    "factor of all its terms."
)
BAD_TIMES = (
    "Stepper.advance cannot serve these times. t1 must not lie before t0, and if the problem "
    "depends on the time, or its step would not suit a longer run, both must lie between 0 and "
    "the t1 that Stepper was given."
)
BAD_STATE = (
    "the u that Stepper.advance was given is NaN, is outside the model's bounds, or has shares "
    "that add up to more than the whole. Mend what changes it between two calls."
)
BAD_RATE = (
    "the rate of a reaction is negative or not finite, or is positive though its reactants are "
    "lacking. Write it so that it ends at 0, as k X (X - 1/size) does for 2 X, or max(1 - X/K, 0) "
    "for a limit. Only the split law can overshoot a limit; scheme='lte-exact' does not."
)
OVERFLOW = (
    "a cell would hold more than 2,147,483,647 individuals. Check that the reactions hold large "
    "numbers back, stop earlier, or use smaller cells."
)
BAD_EVENT = (
    "an event would take the field out of its bounds or make it NaN, or has a chance outside "
    "[0, 1]. Limit its formula, as in max(u - 5, 0)."
)
ENDLESS_EVENTS = (
    "events go on turning one another's conditions true, at one time. Change a condition."
)
# Bit k of `Tally.faults` stands for entry k. The upper half numbers a reaction or an event, from 1.
FAULTS = (
    *(BAD_SETUP, BAD_TIMES, BAD_STATE),
    *(BOUND_EXCEEDED, ROUND_CAP, NO_NOISE, BLOW_UP, UNRESOLVED, OTHER_LAW),
    *(BAD_RATE, OVERFLOW, BAD_EVENT, ENDLESS_EVENTS),
)
CULPRIT_BIT = np.uint32(16)


class ModelError(RuntimeError, ValueError):
    """A fault of the model that shows only in a run."""


class Tally(NamedTuple):
    """What one step cost each path. A step with nonzero `faults` must not be used."""

    trials: UInt32[Array, "*paths"]
    rejections: UInt32[Array, "*paths"]
    faults: UInt32[Array, "*paths"]

    @classmethod
    def zero(cls, shape: tuple[int, ...]) -> "Tally":
        return cls(*[jnp.zeros(shape, jnp.uint32)] * 3)

    def plus(self, other: "Tally") -> "Tally":
        return Tally(
            self.trials + other.trials,
            self.rejections + other.rejections,
            self.faults | other.faults,
        )

    def noting_blow_up(self, u: Float[Array, "*nodes paths"]) -> "Tally":
        return self._replace(faults=self.faults | blow_up(u))


def blow_up(u: Float[Array, "*nodes paths"]) -> UInt32[Array, "paths"]:
    return fault(BLOW_UP, ~jnp.isfinite(u).all(axis=tuple(range(u.ndim - 1))))


def fault(message: str, happened: Numeric) -> UInt32[Array, "*shape"]:
    return happened.astype(np.uint32) << np.uint32(FAULTS.index(message))


def blaming(message: str, culprit: Numeric, happened: Array) -> UInt32[Array, "*shape"]:
    number = jnp.asarray(culprit + 1).astype(jnp.uint32) << CULPRIT_BIT
    return jnp.where(happened, fault(message, happened) | number, 0)


def blaming_the_last(message: str, culprits: Int[Array, "*nodes paths"]) -> UInt32[Array, "paths"]:
    """A lane without a fault has a negative entry."""
    last = culprits.max(axis=tuple(range(culprits.ndim - 1)))
    return blaming(message, last, last >= 0)


def in_any_lane(flags: Bool[Array, "*nodes paths"]) -> Bool[Array, "paths"]:
    return flags.any(axis=tuple(range(flags.ndim - 1)))


def first_of(*faults: Array) -> UInt32[Array, "*shape"]:
    """Later faults may only follow from it."""
    return functools.reduce(lambda first, later: jnp.where(first != 0, first, later), faults)


def fault_flags(faults: Numeric) -> Bool[Array, "faults"]:
    return (faults[None] >> np.arange(len(FAULTS), dtype=np.uint32)[:, None] & 1).any(axis=1)


def raise_faults(result: T, flags: Bool[Array, "faults"]) -> T:
    """Return `result` only if no fault occurred."""
    if is_traced(flags):
        return fail_if(result, flags, FAULTS)
    for message, happened in zip(FAULTS, np.asarray(flags), strict=True):
        if happened:
            raise RuntimeError(message)
    return result
