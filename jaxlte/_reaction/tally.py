"""The sampler's count of its work and of its failures."""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, UInt32

from .._core.tracing import fail_if, is_traced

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
    "a gradient through the exact sampler needs noise > 0. For noise = 0 use scheme='exp', "
    "which differentiates pathwise."
)
# Bit k of `Tally.faults` stands for entry k.
FAULTS = (BAD_SETUP, BOUND_EXCEEDED, ROUND_CAP, NO_NOISE)


class Tally(NamedTuple):
    """What one step cost each path. A step with nonzero `faults` must not be used."""

    trials: UInt32[Array, "*paths"]
    rejections: UInt32[Array, "*paths"]
    faults: UInt32[Array, "*paths"]

    @classmethod
    def zero(cls, shape: tuple[int, ...]) -> "Tally":
        return cls(*[jnp.zeros(shape, jnp.uint32)] * 3)


def fault(message: str, happened: Array) -> UInt32[Array, "*shape"]:
    return happened.astype(np.uint32) << np.uint32(FAULTS.index(message))


def fault_flags(faults: UInt32[Array, "lanes"]) -> Bool[Array, "faults"]:
    return (faults[None] >> np.arange(len(FAULTS), dtype=np.uint32)[:, None] & 1).any(axis=1)


def raise_faults(result: T, flags: Bool[Array, "faults"]) -> T:
    """Return `result` only if no fault occurred."""
    if is_traced(flags):
        return fail_if(result, flags, FAULTS)
    for message, happened in zip(FAULTS, np.asarray(flags), strict=True):
        if happened:
            raise RuntimeError(message)
    return result
