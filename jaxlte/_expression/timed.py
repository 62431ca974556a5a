"""Arrays inside a part that depend on the time."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core.timetable import Timetable
from .._core.tracing import Numeric, numpy_rules, shaped, to_working, working_dtype
from .on_numpy import at_points
from .staging import Staged, stage

T = TypeVar("T")


class Timed(eqx.Module):
    """An array that is a function of the time, with the time at which it is now held."""

    function: Staged | Timetable
    time: Numeric

    @classmethod
    def of(cls, function: Callable[[Array], Numeric]) -> "Timed":
        with numpy_rules():
            staged = stage(lambda t: jnp.asarray(to_working(function(t))), shaped())
        return cls(staged, np.zeros((), working_dtype()))

    @classmethod
    def reading(cls, table: Timetable) -> "Timed":
        return cls(table, np.zeros((), working_dtype()))

    def at(self, time: Numeric) -> Array:
        return jnp.asarray(self.function(jnp.asarray(time, working_dtype())))

    def over(self, times: Numeric) -> Numeric:
        """With a first axis of these times. On the host if nothing is traced."""
        return (
            at_points(self.function, times)
            if isinstance(self.function, Staged)
            else self.function(times)
        )


def is_timed(node: Any) -> bool:
    return isinstance(node, Timed)


def table_of(value: Any) -> Timetable | None:
    """The table that it reads, if it is no more than that."""
    return value.function if is_timed(value) and isinstance(value.function, Timetable) else None


def depends_on_time(*trees: PyTree) -> bool:
    return any(map(is_timed, jax.tree.leaves(trees, is_leaf=is_timed)))


def now(value: Numeric | Timed) -> Array:
    return value.at(value.time) if isinstance(value, Timed) else jnp.asarray(value)


def at_time(tree: T, time: Numeric) -> T:
    """The same parts, with their coefficients held at `time`."""
    return jax.tree.map(
        lambda node: Timed(node.function, time) if is_timed(node) else node, tree, is_leaf=is_timed
    )
