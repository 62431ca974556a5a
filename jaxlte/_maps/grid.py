"""Grids of boxes, one axis at a time."""

import dataclasses
import functools
import math
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float

from .._core.tracing import Numeric

Kind = Literal["dirichlet", "neumann", "robin", "periodic"]
COORDINATES = ("x", "y", "z")
EVERYWHERE = (*COORDINATES, "t")


@dataclasses.dataclass(frozen=True)
class Axis:
    """`n` equal intervals of [0, 1], with a kind of boundary at each end."""

    n: int
    lower: Kind
    upper: Kind

    @property
    def wraps(self) -> bool:
        return self.lower == "periodic"

    @property
    def size(self) -> int:
        return self.n if self.wraps else self.n + 1

    @property
    def positions(self) -> Float[np.ndarray, "nodes"]:
        return np.arange(self.size) / self.n

    @property
    def is_free(self) -> Bool[np.ndarray, "nodes"]:
        is_free = np.ones(self.size, bool)
        is_free[[0, -1]] = self.lower != "dirichlet", self.upper != "dirichlet"
        return is_free

    @property
    def cells(self) -> Float[np.ndarray, "nodes"]:
        """Each node's cell size, in units of the spacing."""
        return np.where((np.arange(self.size) % self.n == 0) & (not self.wraps), 0.5, 1.0)


@dataclasses.dataclass(frozen=True)
class Grid:
    """The nodes of the unit box, and the kind of boundary on each face."""

    axes: tuple[Axis, ...]

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def along(self, index: int, values: Numeric) -> Numeric:
        """Values on one axis, shaped to broadcast over the grid."""
        return values.reshape([-1 if k == index else 1 for k in range(self.ndim)])

    @functools.cached_property
    def is_free(self) -> Bool[np.ndarray, "*nodes"]:
        parts = (self.along(k, axis.is_free) for k, axis in enumerate(self.axes))
        return functools.reduce(np.logical_and, parts)

    @functools.cached_property
    def cells(self) -> Float[np.ndarray, "*nodes"]:
        """Each node's cell, in units of a whole one."""
        parts = (self.along(k, axis.cells) for k, axis in enumerate(self.axes))
        return functools.reduce(np.multiply, parts)
