"""Boundary conditions, and the grid that each one implies."""

import dataclasses
from typing import ClassVar, Literal

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, ScalarLike

from .._core import checks
from .._core.tracing import Numeric

Kind = Literal["dirichlet", "neumann", "periodic"]


class Dirichlet(eqx.Module):
    """Fixed values at the ends: `Dirichlet(value)` or `Dirichlet(left, right)`."""

    left: Numeric
    right: Numeric
    kind: ClassVar[Kind] = "dirichlet"

    def __init__(self, left: ScalarLike, right: ScalarLike | None = None) -> None:
        self.left = checks.number("Dirichlet boundary value", left)
        self.right = checks.number("Dirichlet boundary value", left if right is None else right)


class Neumann(eqx.Module):
    """No flux through the ends. Both ends are nodes, each with half a cell."""

    kind: ClassVar[Kind] = "neumann"


class Periodic(eqx.Module):
    """The ends are one point, so the grid has `n` nodes and omits `x = length`."""

    kind: ClassVar[Kind] = "periodic"


Boundary = Dirichlet | Neumann | Periodic


@dataclasses.dataclass(frozen=True)
class Grid:
    """`n` equal intervals of [0, 1]."""

    n: int
    kind: Kind

    @property
    def size(self) -> int:
        return self.n if self.kind == "periodic" else self.n + 1

    @property
    def positions(self) -> Float[np.ndarray, "nodes"]:
        return np.arange(self.size) / self.n

    @property
    def is_end(self) -> Bool[np.ndarray, "nodes"]:
        return (np.arange(self.size) % self.n == 0) & (self.kind != "periodic")

    @property
    def is_free(self) -> Bool[np.ndarray, "nodes"]:
        return ~(self.is_end & (self.kind == "dirichlet"))

    @property
    def cells(self) -> Float[np.ndarray, "nodes"]:
        """Each node's cell size, in units of dx."""
        return np.where(self.is_end, 0.5, 1.0)
