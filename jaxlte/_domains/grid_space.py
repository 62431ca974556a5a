"""A box's grid as a kind of space."""

import dataclasses
import functools
import math
import operator

import numpy as np

from .._coefficients.sites import Sites, folded
from .._core.memory import fits_in_memory
from .._core.tracing import Numeric, namespace, numpy_rules, surely
from .._maps.map_checks import check_maps
from .._maps.placing import Cells
from .._models.coupled import OneSpecies
from .._models.models import named_params
from .._problems.movement import along_axes
from .._problems.problem import Intervals, Problem, checked_length, folded_faces, grid_of
from .barriers import Barriers
from .currents import Currents
from .space import WORKING_ARRAYS, Space


class OutsideError(ValueError):
    """No node of the mask's inside lies where one is needed, which a finer grid may mend."""


class GridSpace(Space):
    """The grid of a box, with its walls and mask, and the diffusion and current along each axis."""

    def __init__(
        self, problem: Problem, n: Intervals | None, span: tuple[float, float] | None
    ) -> None:
        self.problem = problem
        self.grid = grid = grid_of(problem, n)
        self.shape, self.counts = grid.shape, tuple(axis.n for axis in grid.axes)
        if self.size > 2**16:
            what = f"a grid of {' × '.join(map(str, self.shape))} nodes"
            fits_in_memory(what, 8.0 * WORKING_ARRAYS * self.size, "lower n")
            if self.size >= 2**31:
                raise ValueError(f"{what} passes the limit of 2**31; lower n.")
        lengths, params = (
            list(checked_length(problem.length).reshape(-1)),
            named_params(problem.model),
        )
        points = Sites(
            [axis.positions for axis in grid.axes], lengths, grid.axes, span, params=params
        )
        # That of each axis. They are one and the same unless the diffusivity differs by axis.
        spreads = along_axes(problem.diffusivity, self.ndim)
        made = {
            id(x): Barriers(points, problem.mask, folded("diffusivity", x, params)) for x in spreads
        }
        self.axis_barriers = [made[id(x)] for x in spreads]
        self.barriers = self.axis_barriers[0]

        def is_parted() -> Numeric:
            return functools.reduce(operator.or_, (x.is_parted for x in made.values()))

        self.sites = dataclasses.replace(points, cells=Cells(self.barriers.inside_at, is_parted))
        self.spacings = [length / count for length, count in zip(lengths, self.counts, strict=True)]
        self.positions = tuple(x.reshape(-1) for x in points.coordinates.values())
        self.is_held, self.faces = ~grid.is_free, folded_faces(problem)
        self.unit, self.sizes = math.prod(self.spacings), grid.cells

    @functools.cached_property
    @numpy_rules()
    def inside(self) -> Numeric | None:
        inside = self.barriers.inside
        if inside is not None and surely(~inside | self.is_held):
            raise OutsideError(
                "the mask is empty: no free node lies inside it. Change it, or raise n."
            )
        return inside

    @functools.cached_property
    @numpy_rules()
    def diffusivities(self) -> list[Numeric]:
        """At the nodes, along each axis."""
        made = {id(x): self._diffusivity(x) for x in dict.fromkeys(self.axis_barriers)}
        may_rest = isinstance(self.problem.model, OneSpecies) or self.problem.velocity is not None
        if not may_rest and all(surely(x == 0) for x in made.values()):
            raise ValueError("diffusivity is zero everywhere; for such a run use sample_sde.")
        return [made[id(x)] for x in self.axis_barriers]

    def _diffusivity(self, barriers: Barriers) -> Numeric:
        """With a finer map it is raised to that of each node's fastest link."""
        values = barriers.at_nodes
        self.check_diffusivity(barriers.diffusivity, values)
        if not barriers.has_fine_diffusivity:
            return values
        if surely((barriers.fine_diffusivity < 0).any()):
            raise ValueError(
                f"diffusivity is {np.nanmin(barriers.fine_diffusivity):.6g} between the nodes; "
                "it must not be negative. Mark missing data with NaN."
            )
        largest = barriers.by_node(barriers.links)
        return namespace(values, largest).maximum(values, largest)

    @functools.cached_property
    @numpy_rules()
    def diffusivity(self) -> Numeric:
        return functools.reduce(namespace(self.diffusivities).maximum, self.diffusivities)

    @property
    def links(self) -> list[Numeric]:
        """From each node to the next."""
        return [barriers.links[index] for index, barriers in enumerate(self.axis_barriers)]

    @functools.cached_property
    @numpy_rules()
    def currents(self) -> Currents | None:
        """None if nothing flows."""
        found = Currents(self)
        return found if any(x is not None for x in found.velocities) else None

    @functools.cached_property
    @numpy_rules()
    def hops(self) -> list[Numeric]:
        pairs = zip(self.diffusivities, self.spacings, strict=True)
        hops = [diffusivity.max() / spacing**2 for diffusivity, spacing in pairs]
        if (currents := self.currents) is None:
            return hops
        for index, most in enumerate(currents.extremes):
            if most is not None:
                xp = namespace(most, hops, self.is_free)
                total = most.losing if currents.keeps_mass else most.gaining
                hops[index] = xp.maximum(hops[index], xp.where(self.is_free, total, 0).max() / 2)
        return hops

    def check_maps(self, problem: Problem) -> None:
        check_maps(problem, self.grid)
