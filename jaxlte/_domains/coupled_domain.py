"""A problem of several species in its space: a domain for each, and what they share."""

import copy
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from .._coefficients.varying import is_number
from .._core.memory import fits_in_memory
from .._core.tracing import Numeric, known, namespace, numpy_rules
from .._formulas.formula import Formula
from .._maps.gridded import changed
from .._models.coupled import Coupled, OneSpecies
from .._models.faces import POOL_SLACK, Pool
from .._models.joint_probe import Box
from .._models.species import listed, naming
from .._problems.boundaries import Neumann, Periodic
from .._problems.problem import Intervals, Problem, faces_in, species_problems, split_start
from .domain import Domain
from .space import WORKING_ARRAYS


class CoupledDomain(Domain):
    """Several species in one space. Each has its own walls and transport, and `space` has none."""

    def __init__(
        self, problem: Problem, n: Intervals | None, span: tuple[float, float] | None = None
    ) -> None:
        assert isinstance(problem.model, Coupled)
        self.model, self.box = problem.model, Box(problem.model.limits)
        frame = changed(
            problem,
            model=OneSpecies.of(self.model, (-np.inf, np.inf)),
            boundary={
                face.name: Periodic() if face.kind == "periodic" else Neumann()
                for face in faces_in(problem)
            },
            diffusivity=np.ones(()),
            velocity=None,
        )
        super().__init__(frame, n, span)
        self.problem, size = problem, len(self.model.species) * self.space.size
        what = f"{len(self.model.species)} species on {self.space.size:,} nodes"
        if size > 2**16:
            fits_in_memory(what, 8.0 * WORKING_ARRAYS * size, "lower n")
        if size >= 2**31:
            raise ValueError(f"{what} pass the limit of 2**31 values; lower n.")

        # Species that are transported alike share one domain, so that it is worked out once.
        self._problems, kin = species_problems(problem), dict[Any, Domain]()
        self.kin: list[Domain] = []
        for name, own in zip(self.model.species, self._problems, strict=True):
            key = own.model.bounds, *map(_identity, (own.boundary, own.diffusivity, own.velocity))
            if key not in kin:
                with naming(name):
                    kin[key] = Domain(own, n, span)
                    _ = kin[key].space.hops, kin[key].is_free
            self.kin.append(kin[key])

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.kin), *self.space.shape

    @functools.cached_property
    def species(self) -> Sequence[Domain]:  # type: ignore[override]
        """Each with its own u0."""
        problems, u0 = self._problems, self.problem.u0
        if callable(u0) and not isinstance(u0, Formula):
            # One function may give every species its own field.
            values = _with_problem(self, changed(problems[0], u0=u0)).given_start(self.sites)
            if np.ndim(values) > self.space.ndim or np.shape(values) == self.shape[:1]:
                starts = split_start(values, self.model.species, self.space.ndim)
                problems = species_problems(changed(self.problem, u0=starts))
        return list(map(_with_problem, self.kin, problems))

    @property
    def limits(self) -> tuple[Numeric, Numeric]:
        return self.along_species(self.box.lower), self.along_species(self.box.upper)

    def along_species(self, values: Numeric) -> Numeric:
        return values.reshape(-1, *[1] * self.space.ndim)

    @functools.cached_property
    def is_free(self) -> Numeric:
        each = [own.is_free for own in self.kin]
        return namespace(each).stack(each)

    @functools.cached_property
    @numpy_rules()
    def diffusivity(self) -> Numeric:
        """The largest of each species."""
        each = [own.diffusivity.max() for own in self.kin]
        return namespace(each).stack(each)

    @property
    def natural_step(self) -> Numeric:
        each = [domain.natural_step for domain in dict.fromkeys(self.kin)]
        return namespace(each).stack(each).min()

    @property
    def easy_step(self) -> Numeric:
        each = [domain.easy_step for domain in dict.fromkeys(self.kin)]
        return namespace(each).stack(each).min()

    @numpy_rules()
    def initial_field(self, t0: float = 0.0) -> Numeric:
        fields = [
            naming(name)(own.initial_field)(t0)
            for name, own in zip(self.model.species, self.species, strict=True)
        ]
        counts = {len(field) for field in fields if field.ndim > self.space.ndim}
        if len(counts) > 1:
            raise ValueError(f"u0 holds {listed(list(map(str, counts)))} fields; give all as many.")
        xp = namespace(fields)
        return xp.stack(xp.broadcast_arrays(*fields), -1 - self.space.ndim)

    def check_pool(self, pool: Pool, u0: Numeric, walls: list[list[Numeric]]) -> None:
        """Refuse what would let the sum of a pool, and so one of its species, pass their bound."""
        check_pool_sum(self.model, pool, "u0", u0, -1 - self.space.ndim, self.inside)
        first = self.kin[pool[0]]

        def transport(own: Domain) -> list[Any]:
            rates = [face.rate for face in own.faces]
            return [[face.kind for face in own.faces], *rates, *own.space.links]

        for own in {id(self.kin[k]): self.kin[k] for k in pool}.values():
            pairs = known(list(zip(transport(own), transport(first), strict=True)), [])
            velocities = known((own.problem.velocity, first.problem.velocity), (None, None))
            if not (all(np.array_equal(*pair) for pair in pairs) and eqx.tree_equal(*velocities)):
                _refuse_pool(
                    self.model, pool, "their diffusivities, velocities or boundaries differ"
                )
        for values in zip(*(walls[k] for k in pool), strict=True):
            # Values in time have a first axis of the same times.
            stacked = np.zeros((*np.broadcast_shapes(*map(np.shape, values)), len(self.kin)))
            stacked[..., list(pool)] = np.stack(np.broadcast_arrays(*values), -1)
            check_pool_sum(self.model, pool, "their boundary values", stacked, -1)


def check_pool_sum(
    model: Coupled, pool: Pool, what: str, values: Numeric, axis: int, inside: Numeric = None
) -> None:
    if known((values, inside)) is not None:
        lowers, uppers = np.array(model.limits)[list(pool)].T
        total = np.take(values, pool, axis).sum(axis=axis)
        total = np.fmax.reduce(np.where(True if inside is None else inside, total, np.nan), None)
        if total - lowers.sum() > (uppers[0] - lowers[0]) * (1 + POOL_SLACK / 10):
            _refuse_pool(model, pool, f"in {what} they add up to {total:.6g}")


def _refuse_pool(model: Coupled, pool: Pool, reason: str) -> None:
    lower, upper = model.limits[pool[0]]
    raise ValueError(
        f"{listed([model.species[k] for k in pool])} stay below {upper:g} only while their sum "
        f"does, but {reason}. Change that, or give them the bounds ({lower:g}, inf)."
    )


def _identity(value: Any) -> Any:
    is_plain = (
        not isinstance(value, dict) and is_number(value) and isinstance(value, np.ndarray | float)
    )
    return float(value) if is_plain else (id(value),)


def _with_problem(domain: Domain, problem: Problem) -> Domain:
    other = copy.copy(domain)
    other.problem = problem
    return other


def domain_of(
    problem: Problem, n: Intervals | None, span: tuple[float, float] | None = None
) -> Domain:
    is_coupled = isinstance(getattr(problem, "model", None), Coupled)
    return (CoupledDomain if is_coupled else Domain)(problem, n, span)
