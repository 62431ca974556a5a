"""A parameter with one value for each path.

The equation reads it as it reads a map. It is analysed as a table that passes through the values
of some paths in the course of the run, and in the time loop each batch takes its own.
"""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree

from .._core import checks
from .._core.timetable import Timetable
from .._core.tracing import Numeric
from .._core.trees import replaced
from .._expression.timed import is_timed
from .._maps.gridded import Gridded, maps_in

T = TypeVar("T")

UNSUPPORTED = (
    "ByPath works in the drift and in the formula of g, as in 's sqrt(u)', but not in noise=; for "
    "simulate, observe, expectation, first_passage and Stepper; and without traced numbers, "
    "control or target_stderr. For anything else, use scan or a call for each value."
)
_SPREAD = 4


class ByPath(Gridded):
    """A value of `params` that differs by path, such as draws from a posterior.

    Args:
        values: one number for each of the call's `samples`. Path i takes entry i of each `ByPath`.
    """

    def __init__(self, values: ArrayLike) -> None:
        checks.require_concrete("ByPath", values)
        array = checks.real_array("ByPath", values)
        if array.ndim != 1 or not array.size or not np.isfinite(array).all():
            raise ValueError(f"ByPath takes one finite number for each path, got {values!r:.80}.")
        super().__init__(array)
        self.positions = ()


def refuse_by_path(name: str, gridded: Gridded) -> None:
    if isinstance(gridded, ByPath):
        raise ValueError(f"{name} differs by path. {UNSUPPORTED}")


def path_count(tree: PyTree) -> int:
    """The paths that it has values for, or 0 if it holds no `ByPath`."""
    counts = sorted({len(x.values) for x in maps_in(tree) if isinstance(x, ByPath)})
    if len(counts) > 1:
        raise ValueError(
            f"one ByPath has {counts[0]} values and another {counts[1]}; give one for each path."
        )
    return sum(counts)


def telling_paths(tree: PyTree) -> list[int]:
    """Those with the extremes of each parameter, and a few whose values lie between."""
    orders = [np.argsort(x.values) for x in maps_in(tree) if isinstance(x, ByPath)]
    between = orders[0][np.linspace(0, len(orders[0]) - 1, _SPREAD + 1).astype(int)]
    return sorted({*between.tolist(), *(int(x[end]) for x in orders for end in (0, -1))})


def of_path(tree: T, path: int) -> T:
    return replaced(tree, ByPath, lambda x: np.asarray(x.values[path]))


class Sweep(Timetable):
    """What the analysis sees of a `ByPath`."""

    of_paths: Numeric = eqx.field(kw_only=True)

    @classmethod
    def of(cls, given: ByPath, paths: list[int], span: tuple[float, float], ndim: int) -> "Sweep":
        values = given.values[[*paths, paths[-1]]].reshape(-1, *[1] * ndim)
        of_paths = given.values.reshape(*[1] * ndim, -1)
        return cls(np.linspace(*span, len(values)), values, hold=True, of_paths=of_paths)


class _OfPaths(eqx.Module):
    """What the time loop sees of it. It takes the place of a function of the time."""

    values: Numeric  # with the paths along the last axis
    is_picked: bool = eqx.field(static=True, default=False)

    def __call__(self, t: Array) -> Array:
        if not self.is_picked:
            raise ValueError(UNSUPPORTED)
        return self.values


def has_sweep(tree: PyTree) -> bool:
    return any(isinstance(x, Sweep) for x in jax.tree.leaves(tree, lambda x: isinstance(x, Sweep)))


def is_timed_otherwise(job: PyTree) -> bool:
    """Whether it depends on the time, and not only on the path."""
    parts = jax.tree.leaves(job, is_leaf=is_timed)
    return any(is_timed(x) and not isinstance(x.function, _OfPaths) for x in parts)


def unswept(parts: T) -> T:
    return replaced(parts, Sweep, lambda x: _OfPaths(x.of_paths))


def picked(parts: T, paths: Int[Array, " paths"]) -> T:
    """For one batch."""

    def pick(values: Numeric) -> Array:
        return jnp.take(values, paths, axis=-1, mode="clip")

    return replaced(parts, _OfPaths, lambda x: _OfPaths(jax.tree.map(pick, x.values), True))
