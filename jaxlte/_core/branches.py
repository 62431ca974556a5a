"""Choosing between two values. At a branch a GPU stops until its host has read the condition."""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .side_by_side import batch_count

T = TypeVar("T")

# One noise on so many values should take about as long as a stop.
_WORTH_A_WAIT = 2**21


def either(condition: Bool[Array, "..."], chosen: T, other: T) -> T:
    """One of two trees of the same form, both of which are computed. It needs no branch."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def branch_pays(platform: str, values: int) -> bool:
    """Whether a branch is worth its wait, if it saves one pass over so many values."""
    return platform == "cpu" or values * batch_count() >= _WORTH_A_WAIT


def differentiated_as(
    branching: Callable[..., T], branchless: Callable[..., T]
) -> Callable[..., T]:
    """`branchless`, with the derivatives of `branching`, whose values are the same.

    What is computed and then not chosen may overflow, and its derivative would spoil the rest.
    """
    function = eqx.filter_custom_jvp(branchless)
    function.def_jvp(functools.partial(eqx.filter_jvp, branching))
    return function
