"""What the other rooms see of a grid or a network."""

import abc
import functools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from .._coefficients.by_node import NodeNames
from .._coefficients.sites import Sites
from .._coefficients.varying import Varying, is_number
from .._core import checks
from .._core.tracing import Numeric, namespace, numpy_rules
from .._problems.boundaries import Face
from .._problems.problem import Problem

# Arrays of the space's size that setting up and running one path take, in float64.
WORKING_ARRAYS = 16


class Space(abc.ABC):
    """Cells with a node in each, and the rates at which one species moves between them."""

    shape: tuple[int, ...]  # of the nodes
    counts: tuple[int, ...]  # whole cells along each axis
    sites: Sites  # the nodes, for coefficients to be evaluated there
    positions: tuple[Numeric, ...]  # of the nodes along each axis
    is_held: Bool[np.ndarray, "*nodes"]  # at a given value, by a wall
    # A cell's volume is `unit` times its entry of `sizes`. Few different sizes make few tables.
    unit: Numeric
    sizes: Numeric
    faces: Sequence[Face] = ()
    names: NodeNames | None = None

    @property
    @abc.abstractmethod
    def diffusivity(self) -> Numeric:
        """At the nodes, along the axis where it is largest."""

    @property
    @abc.abstractmethod
    def links(self) -> list[Numeric]:
        """The diffusivity of the links that leave each node, along each axis."""

    @property
    @abc.abstractmethod
    def hops(self) -> list[Numeric]:
        """Along each axis, half the fastest rate at which a node loses its value, as D / dx² is."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def n(self) -> int | list[int]:
        """`counts`, as users give them and results record them."""
        return list(self.counts) if len(set(self.counts)) > 1 else self.counts[0]

    @property
    def inside(self) -> Numeric | None:
        """The mask at the nodes, or None if there is none."""
        return None

    def masked(self, values: Numeric, outside: float) -> Numeric:
        inside = self.inside
        return (
            values if inside is None else namespace(inside, values).where(inside, values, outside)
        )

    @functools.cached_property
    def is_free(self) -> Numeric:
        return ~self.is_held if self.inside is None else self.inside & ~self.is_held

    @property
    @numpy_rules()
    def cells(self) -> Numeric:
        """The volume that each node stands for."""
        return self.masked(self.unit * self.sizes, 0)

    @property
    @np.errstate(divide="ignore")
    def natural_step(self) -> Numeric:
        """The smallest spacing squared, over the largest diffusivity; or less, in a current."""
        return 1 / functools.reduce(namespace(self.hops).maximum, self.hops)

    @property
    def easy_step(self) -> Numeric:
        """The default for an exact transport step."""
        return self.natural_step

    @abc.abstractmethod
    def check_maps(self, problem: Problem) -> None:
        """Warn of a map that is probably not meant as it will be laid over the nodes."""

    def check_diffusivity(self, given: Varying, values: Numeric) -> None:
        if is_number(given):
            checks.number("diffusivity", given, minimum=0)
        self.sites.refuse("diffusivity", values, (0, np.inf), "it must not be negative")
