"""A problem in its space: the domain of each species, and what they share."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import numpy as np

from .._coefficients.varying import is_number
from .._core.memory import fits_in_memory
from .._core.timetable import Timetable
from .._core.tracing import Numeric, known, namespace, numpy_rules
from .._formulas.formula import Formula
from .._maps.gridded import Gridded, changed
from .._models.coupled import OneSpecies
from .._models.equation import Equation
from .._models.faces import POOL_SLACK, Pool
from .._models.models import equation_of, species_of
from .._models.species import listed, naming
from .._problems.boundaries import Neumann, Periodic
from .._problems.problem import (
    Intervals,
    Problem,
    check_problem,
    faces_in,
    species_problems,
    split_start,
)
from .grid_space import GridSpace
from .space import WORKING_ARRAYS
from .species_domain import SpeciesDomain
from .start_means import cell_means

T = TypeVar("T")


class Domain:
    """All species in one space. A field has a first axis of them if the model gives them names."""

    def __init__(
        self, problem: Problem, n: Intervals | None, span: tuple[float, float] | None = None
    ) -> None:
        """`span` is the first and the last time of the run, if that is known."""
        check_problem(problem)
        self.problem, self.species_names = problem, species_of(problem.model)
        self._problems = species_problems(problem)
        self._shared = SpeciesDomain(_unwalled(problem) if self.species_names else problem, n, span)
        self.space, self.sites = self._shared.space, self._shared.sites
        self._transported = [self._shared]
        if self.species_names:
            _check_size(len(self.species_names), self.space.size)
            # Species that are transported alike share a domain, so that it is worked out once.
            self._transported, made = [], dict[Any, SpeciesDomain]()
            for name, each in zip(self.species_names, self._problems, strict=True):
                transport = each.boundary, each.diffusivity, each.velocity
                if (key := (each.model.bounds, *map(_identity, transport))) not in made:
                    with naming(name):
                        made[key] = SpeciesDomain(each, n, span)
                self._transported.append(made[key])
            self.for_each(lambda species: (species.space.hops, species.space.is_free))

    @property
    def grid_space(self) -> GridSpace:
        return self._shared.grid_space

    @property
    def inside(self) -> Numeric | None:
        return self.space.inside

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one field."""
        return (
            (len(self.species_names), *self.space.shape) if self.species_names else self.space.shape
        )

    @functools.cached_property
    def species(self) -> Sequence[SpeciesDomain]:
        """Each with its own u0."""
        problems, u0 = self._problems, self.problem.u0
        if self.species_names and callable(u0) and not isinstance(u0, Formula):
            # One function may give every species its own field.
            whole = _with_problem(self._shared, changed(self._shared.problem, u0=u0))
            values = whole.given_start(self.sites)
            if np.ndim(values) > self.space.ndim or np.shape(values) == self.shape[:1]:
                starts = split_start(values, self.species_names, self.space.ndim)
                problems = species_problems(changed(self.problem, u0=starts))
        return list(map(_with_problem, self._transported, problems))

    def for_each(self, function: Callable[[SpeciesDomain], T]) -> list[T]:
        """For each species, but called once for those that are transported alike."""
        made: dict[SpeciesDomain, T] = {}
        for name, species in zip(self.species_names or [None], self._transported, strict=True):
            if species not in made:
                with naming(name):
                    made[species] = function(species)
        return [made[species] for species in self._transported]

    def along_species(self, values: Numeric) -> Numeric:
        """One number for each species, shaped to broadcast over a field."""
        return values.reshape((-1, *[1] * self.space.ndim) if self.species_names else ())

    def with_species_first(self, fields: Numeric) -> Numeric:
        """Of one field, or of one for each path."""
        if not self.species_names:
            return fields[None]
        return namespace(fields).moveaxis(fields, -1 - self.space.ndim, 0)

    def _stacked(self, fields: list[Numeric]) -> Numeric:
        if not self.species_names:
            return fields[0]
        xp = namespace(fields)
        return xp.stack(xp.broadcast_arrays(*fields), -1 - self.space.ndim)

    @property
    def limits(self) -> tuple[Numeric, Numeric]:
        """The lower and the upper bounds, which broadcast over a field."""
        lower, upper = np.transpose([species.bounds for species in self._transported])
        return self.along_species(lower), self.along_species(upper)

    @functools.cached_property
    def is_free(self) -> Numeric:
        return self._stacked([species.space.is_free for species in self._transported])

    @property
    def is_free_for_any(self) -> Numeric:
        """At each node."""
        return self.is_free.any(axis=0) if self.species_names else self.is_free

    @functools.cached_property
    def diffusivities(self) -> Numeric:
        """The largest of each species."""
        return self._gathered(lambda species: species.space.diffusivity.max())

    @property
    def natural_step(self) -> Numeric:
        return self._gathered(lambda species: species.space.natural_step).min()

    @property
    def easy_step(self) -> Numeric:
        return self._gathered(lambda species: species.space.easy_step).min()

    @numpy_rules()
    def _gathered(self, number: Callable[[SpeciesDomain], Numeric]) -> Numeric:
        numbers = self.for_each(number)
        return namespace(numbers).stack(numbers)

    def data(self, name: str, value: Gridded) -> Numeric | Timetable:
        """A map at the nodes. Outside the mask, where it may be missing, it is 0."""
        placed = self.sites.placed(name, value)
        if not isinstance(placed, Timetable):
            values = self.space.masked(placed, 0)
            self.sites.refuse(name, values, (-np.inf, np.inf), "")
            return values
        values = self.space.masked(placed.values, 0) if value.ndim else placed.values
        is_missing = np.isnan(known(values, placed.times)).reshape(len(values), -1).any(axis=1)
        for index in np.flatnonzero(is_missing)[:1]:
            if not value.ndim:
                raise ValueError(
                    f"{name} is missing (NaN) at t = {placed.times[index]:g}; fill it in, or drop "
                    "that time."
                )
            self.sites.refuse(
                name, values[index], (-np.inf, np.inf), "", f", t = {placed.times[index]:g}"
            )
        return dataclasses.replace(placed, values=values)

    @numpy_rules()
    def initial_field(self, t0: float = 0.0, averages: bool = False) -> Numeric:
        """The checked values, of a field's shape or with one such field for each path.

        With `averages`, a u0 that jumps gives each cell its mean.
        """

        def field(species: SpeciesDomain) -> Numeric:
            if averages and (means := cell_means(species)) is not None:
                species = _with_problem(species, changed(species.problem, u0=means))
            return species.initial_field(t0)

        fields = [
            naming(name)(field)(species)
            for name, species in zip(self.species_names or [None], self.species, strict=True)
        ]
        counts = {len(field) for field in fields if field.ndim > self.space.ndim}
        if len(counts) > 1:
            raise ValueError(f"u0 holds {listed(list(map(str, counts)))} fields; give all as many.")
        return self._stacked(fields)

    def check_pool(self, pool: Pool, u0: Numeric, walls: list[list[Numeric]]) -> None:
        """Refuse what would let the sum of a pool, and so one of its species, pass their bound."""
        equation, first = equation_of(self.problem.model), self._transported[pool[0]]
        check_pool_sum(equation, pool, "u0", u0, -1 - self.space.ndim, self.inside)

        def transport(species: SpeciesDomain) -> list[Any]:
            rates = [face.rate for face in species.faces]
            return [[face.kind for face in species.faces], *rates, *species.space.links]

        for other in dict.fromkeys(self._transported[k] for k in pool):
            pairs = known(list(zip(transport(other), transport(first), strict=True)), [])
            velocities = known((other.problem.velocity, first.problem.velocity), (None, None))
            if not (all(np.array_equal(*pair) for pair in pairs) and eqx.tree_equal(*velocities)):
                _refuse_pool(equation, pool, "their diffusivities, velocities or boundaries differ")
        for values in zip(*(walls[k] for k in pool), strict=True):
            # Values in time have a first axis of the same times.
            stacked = np.zeros(
                (*np.broadcast_shapes(*map(np.shape, values)), len(self._transported))
            )
            stacked[..., list(pool)] = np.stack(np.broadcast_arrays(*values), -1)
            check_pool_sum(equation, pool, "their boundary values", stacked, -1)


def _unwalled(problem: Problem) -> Problem:
    """What species share, which is none of their walls and none of their transport."""
    model: Any = problem.model
    return changed(
        problem,
        model=OneSpecies(model.noise, model.params, (-np.inf, np.inf)),
        boundary={
            face.name: Periodic() if face.kind == "periodic" else Neumann()
            for face in faces_in(problem)
        },
        diffusivity=np.ones(()),
        velocity=None,
    )


def _check_size(species: int, nodes: int) -> None:
    what, size = f"{species} species on {nodes:,} nodes", species * nodes
    if size > 2**16:
        fits_in_memory(what, 8.0 * WORKING_ARRAYS * size, "lower n")
    if size >= 2**31:
        raise ValueError(f"{what} pass the limit of 2**31 values; lower n.")


def check_pool_sum(
    equation: Equation, pool: Pool, what: str, values: Numeric, axis: int, inside: Numeric = None
) -> None:
    if known((values, inside)) is not None:
        lowers, uppers = np.array(equation.limits)[list(pool)].T
        total = np.take(values, pool, axis).sum(axis=axis)
        total = np.fmax.reduce(np.where(True if inside is None else inside, total, np.nan), None)
        if total - lowers.sum() > (uppers[0] - lowers[0]) * (1 + POOL_SLACK / 10):
            _refuse_pool(equation, pool, f"in {what} they add up to {total:.6g}")


def _refuse_pool(equation: Equation, pool: Pool, reason: str) -> None:
    lower, upper = equation.limits[pool[0]]
    raise ValueError(
        f"{listed([equation.species[k] for k in pool])} stay below {upper:g} only while their sum "
        f"does, but {reason}. Change that, or give them the bounds ({lower:g}, inf)."
    )


def _identity(value: Any) -> Any:
    is_plain = (
        not isinstance(value, dict) and is_number(value) and isinstance(value, np.ndarray | float)
    )
    return float(value) if is_plain else (id(value),)


def _with_problem(domain: SpeciesDomain, problem: Problem) -> SpeciesDomain:
    other = copy.copy(domain)
    other.problem = problem
    return other
