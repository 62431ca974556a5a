"""A problem's coefficients at the nodes of a grid, checked."""

import contextlib
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core import checks
from .._core.magnitude import magnitude
from .._core.memory import fits_in_memory
from .._core.timed import Timed
from .._core.timetable import Timetable
from .._core.tracing import (
    Numeric,
    detached,
    known,
    namespace,
    numpy_rules,
    surely,
    to_working,
    working_dtype,
)
from .barriers import Barriers
from .boundaries import Face
from .bounds import Bounds, anchor, finite_ends, middle
from .coupled import OneSpecies
from .currents import Currents
from .custom import named_params
from .formula import Formula
from .grid import Grid
from .gridded import Gridded
from .migration import Migration
from .movement import along_axes
from .placing import Cells
from .problem import Intervals, Problem, checked_length, folded_faces, grid_of, value_name
from .varying import Sites, Varying, folded, is_number

# Arrays of the grid's size that setting up and running one path take, in float64.
WORKING_ARRAYS = 16


class OutsideError(ValueError):
    """No node of the mask's inside lies where one is needed, which a finer grid may mend."""


class Domain:
    """A problem on a grid: it gives each coefficient at the nodes, and refuses bad values."""

    def __init__(
        self, problem: Problem, n: Intervals, span: tuple[float, float] | None = None
    ) -> None:
        """`span` is the first and the last time of the run, if that is known."""
        self.problem = problem
        self.grid: Grid = grid_of(problem, n)
        if self.grid.size > 2**16 and problem.network is None:
            size = " × ".join(map(str, self.grid.shape))
            fits_in_memory(
                f"a grid of {size} nodes", 8.0 * WORKING_ARRAYS * self.grid.size, "lower n"
            )
            if self.grid.size >= 2**31:
                raise ValueError(f"a grid of {size} nodes passes the limit of 2**31; lower n.")
        lengths = list(checked_length(problem.length).reshape(-1))
        self.network = problem.network
        if self.network is None:
            points = Sites(
                [axis.positions for axis in self.grid.axes], lengths, self.grid.axes, span
            )
        else:
            points = Sites([np.arange(self.grid.size)], lengths, (), span, nodes=self.network.names)
        points = points._replace(params=named_params(problem.model))
        # That of each axis. They are one and the same unless the diffusivity differs by axis.
        spreads = along_axes(problem.diffusivity, self.grid.ndim)
        made = {
            id(x): Barriers(points, problem.mask, folded("diffusivity", x, points.params))
            for x in spreads
        }
        self.axis_barriers = [made[id(own)] for own in spreads]
        self.barriers = self.axis_barriers[0]

        def is_parted() -> Numeric:
            return functools.reduce(operator.or_, (own.is_parted for own in made.values()))

        self.sites = points._replace(cells=Cells(self.barriers.inside_at, is_parted))
        self.spacings = [
            length / axis.n for length, axis in zip(lengths, self.grid.axes, strict=True)
        ]
        self.bounds, self.faces = problem.model.bounds, folded_faces(problem)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one field."""
        return self.grid.shape

    @property
    def species(self) -> Sequence["Domain"]:
        """The domain of each."""
        return (self,)

    @property
    def limits(self) -> tuple[Numeric, Numeric]:
        """The lower and the upper bounds, which broadcast over a field."""
        return self.bounds

    def along_species(self, values: Numeric) -> Numeric:
        """One number for each species, shaped to broadcast over a field."""
        return values

    @property
    def axes(self) -> tuple[Numeric, ...]:
        if self.network is not None:
            return (np.arange(self.grid.size, dtype=float),)
        return tuple(x.reshape(-1) for x in self.sites.coordinates.values())

    @functools.cached_property
    @numpy_rules()
    def inside(self) -> Numeric | None:
        """The mask at the nodes, or None if there is none."""
        inside = self.barriers.inside
        if inside is not None and surely(~(inside & self.grid.is_free)):
            raise OutsideError(
                "the mask is empty: no free node lies inside it. Change it, or raise n."
            )
        return inside

    @functools.cached_property
    def is_free(self) -> Numeric:
        return self.grid.is_free if self.inside is None else self.inside & self.grid.is_free

    @property
    @numpy_rules()
    def cells(self) -> Numeric:
        """The volume that each node stands for."""
        if self.network is not None:
            return self.network.sizes
        return self.masked(math.prod(self.spacings) * self.grid.cells, 0)

    def masked(self, values: Numeric, outside: float) -> Numeric:
        return values if self.inside is None else self.barriers.masked(values, outside)

    @functools.cached_property
    @numpy_rules()
    def diffusivities(self) -> list[Numeric]:
        """At the nodes, along each axis."""
        made = {id(own): self._diffusivity(own) for own in set(self.axis_barriers)}
        problem = self.problem
        may_rest = isinstance(problem.model, OneSpecies) or self.network is not None
        if not may_rest and problem.velocity is None and all(surely(x == 0) for x in made.values()):
            raise ValueError("diffusivity is zero everywhere; for such a run use sample_sde.")
        return [made[id(own)] for own in self.axis_barriers]

    def _diffusivity(self, barriers: Barriers) -> Numeric:
        """With a finer map it is raised to that of each node's fastest link."""
        if is_number(barriers.diffusivity):
            checks.number("diffusivity", barriers.diffusivity, minimum=0)
        values = barriers.at_nodes
        self.refuse("diffusivity", values, (0, np.inf), "it must not be negative")
        if self.network is None and barriers.has_fine_diffusivity:
            if surely((barriers.fine_diffusivity < 0).any()):
                raise ValueError(
                    f"diffusivity is {np.nanmin(barriers.fine_diffusivity):.6g} between the nodes; "
                    "it must not be negative. Mark missing data with NaN."
                )
            largest = barriers.by_node(barriers.links)
            values = namespace(values, largest).maximum(values, largest)
        return values

    @functools.cached_property
    @numpy_rules()
    def diffusivity(self) -> Numeric:
        """At the nodes, along the axis where it is largest."""
        return functools.reduce(namespace(self.diffusivities).maximum, self.diffusivities)

    @property
    def links(self) -> list[Numeric]:
        """The diffusivity from each node to the next, along each axis."""
        return [own.links[index] for index, own in enumerate(self.axis_barriers)]

    @functools.cached_property
    @numpy_rules()
    def currents(self) -> Currents | None:
        """None if nothing flows."""
        found = Currents(self)
        return found if any(own is not None for own in found.velocities) else None

    @functools.cached_property
    @numpy_rules()
    def migration(self) -> Migration:
        assert self.network is not None
        return Migration.of(self.network, self.diffusivity, self.problem.transport, self.bounds)

    @functools.cached_property
    @numpy_rules()
    def hops(self) -> list[Numeric]:
        """Along each axis, half the fastest rate at which a node loses its value, as D / dx² is."""
        if self.network is not None:
            return [self.migration.leaving.max() / 2]
        pairs = zip(self.diffusivities, self.spacings, strict=True)
        hops = [own.max() / spacing**2 for own, spacing in pairs]
        if (currents := self.currents) is None:
            return hops
        for index, own in enumerate(currents.extremes):
            if own is not None:
                xp = namespace(own, hops, self.is_free)
                total = own.losing if currents.keeps_mass else own.gaining
                hops[index] = xp.maximum(hops[index], xp.where(self.is_free, total, 0).max() / 2)
        return hops

    @property
    @np.errstate(divide="ignore")
    def natural_step(self) -> Numeric:
        """The smallest spacing squared, over the largest diffusivity; or less, in a current."""
        return 1 / functools.reduce(namespace(self.hops).maximum, self.hops)

    @property
    @np.errstate(divide="ignore")
    def easy_step(self) -> Numeric:
        """For an exact transport step, which a few fast nodes of a network need not shorten."""
        if self.network is None or known(leaving := self.migration.leaving) is None:
            return self.natural_step
        return (
            2 / np.quantile(leaving[leaving > 0], 0.5, method="lower")
            if leaving.any()
            else np.float64(np.inf)
        )

    def inflow(self, face: Face) -> Numeric | Timed:
        """Shaped as a `wall_value`, and 0 outside the mask."""
        name, sites = f"the inflow at {face.name}", self.sites.face(face.axis, face.end)

        def at(t: Numeric) -> Numeric:
            values = sites.evaluate(name, face.inflow, t)
            if self.inside is not None:
                inside = self.inside[
                    (slice(None),) * face.axis + (slice(face.end, face.end + 1 or None),)
                ]
                values = namespace(inside, values).where(inside, values, 0)
            return values[..., None]

        return sites.over_time(at, name, face.inflow)

    @np.errstate(all="ignore")
    def fed_values(self, span: tuple[float, float]) -> list[Numeric]:
        """Roughly what each inflow makes of the field next to its wall, which sets its scale."""
        found, duration = [], max(span[1] - span[0], 0) or 1.0
        for face in (face for face in self.faces if face.inflow is not None):
            inflow, hop, spacing = self.inflow(face), self.hops[face.axis], self.spacings[face.axis]
            if known((inflow, hop, spacing)) is not None:
                with jax.core.eval_context():
                    times = np.linspace(*span, 17) if isinstance(inflow, Timed) else ()
                    values = np.array([inflow.at(t) for t in times] or inflow)
                depth = spacing * min((1 + hop * duration) ** 0.5, self.grid.shape[face.axis])
                amounts = np.array([values.min(), values.max()]) * duration / depth
                found.append(np.clip(anchor(self.bounds)[0] + amounts, *self.bounds))
        return found

    def data(self, name: str, value: Gridded) -> Numeric | Timetable:
        """A map at the nodes. Outside the mask, where it may be missing, it is 0."""
        placed = self.sites.placed(name, value)
        if not isinstance(placed, Timetable):
            values = self.masked(placed, 0)
            self.refuse(name, values, (-np.inf, np.inf), "")
            return values
        values = self.masked(placed.values, 0) if value.ndim else placed.values
        is_missing = np.isnan(known(values, placed.times)).reshape(len(values), -1).any(axis=1)
        for index in np.flatnonzero(is_missing)[:1]:
            if not value.ndim:
                raise ValueError(
                    f"{name} is missing (NaN) at t = {placed.times[index]:g}; fill it in, or drop "
                    "that time."
                )
            self.refuse(
                name, values[index], (-np.inf, np.inf), "", f", t = {placed.times[index]:g}"
            )
        return dataclasses.replace(placed, values=values)

    def in_time(
        self, name: str, value: Varying, finish: Callable[[Numeric], Numeric]
    ) -> Numeric | Timed:
        """`finish` of the values at the nodes, as a function of time if they depend on it."""

        def at(t: Numeric) -> Numeric:
            return finish(self.sites.evaluate(name, value, t))

        return self.sites.over_time(at, name, value)

    def wall_value(self, face: Face) -> Numeric | Timed:
        """With an axis of length 1 across the face, and another for the paths."""
        assert face.value is not None

        value, sites = face.value, self.sites.face(face.axis, face.end)

        def at(t: Numeric) -> Numeric:
            values = sites.evaluate(value_name(face, self.grid.ndim), value, t)
            is_computed = not (is_number(value) or isinstance(value, Gridded)) and value.used
            is_doubtful = is_computed and not surely(checks.is_within(values, self.bounds))
            values = onto_bounds(values, self.bounds, sites.terms(value, t) if is_doubtful else 0.0)
            if self.inside is not None and not is_number(value):
                inside = self.inside[(slice(None),) * face.axis + ([face.end],)]
                values = namespace(inside, values).where(inside, values, middle(self.bounds))
            return values[..., None]

        return sites.over_time(at, value_name(face, self.grid.ndim), value)

    def refuse(
        self,
        name: str,
        values: Numeric,
        bounds: Bounds,
        rule: str,
        when: str = "",
        sites: Sites | None = None,
    ) -> None:
        """Name the first place where concrete values leave `bounds`."""
        if known((values, self.sites.lengths)) is None:
            return
        bad = np.argwhere(~checks.is_within(np.asarray(values), bounds))
        if len(bad):
            value, place = values[tuple(bad[0])], (sites or self.sites).place(bad[0]) + when
            if np.isnan(value):
                raise ValueError(
                    f"{name} is missing (NaN) at {place}; fill it in, as np.nan_to_num does, or "
                    "mask that place."
                )
            raise ValueError(f"{name} is {value:.6g} at {place}; {rule or 'it must be finite'}.")

    @numpy_rules()
    def initial_field(self, t0: float = 0.0) -> Numeric:
        """The checked values, of the grid's shape or with one such field for each path."""
        shape = self.grid.shape
        values = self.given_start(self.sites)
        if np.ndim(values) == 0:
            values = namespace(values).full(shape, values)
        if values.shape[-len(shape) :] != shape or values.ndim > len(shape) + 1:
            listed = ", ".join(map(str, shape))
            has = "the network" if self.network else f"n = {self.grid.n} with these boundaries"
            raise ValueError(
                f"u0 has shape {values.shape}, but {has} has "
                f"{' × '.join(map(str, shape))} nodes; give shape {shape} or (samples, {listed})."
            )
        for face in self.faces[::-1]:
            if face.kind == "dirichlet":
                value = self.wall_value(face)
                if isinstance(value, Timed):
                    with jax.ensure_compile_time_eval():
                        value = checks.real_array("u0", value.at(t0))
                count = shape[face.axis]
                is_wall = self.grid.along(face.axis, np.arange(count) == face.end % count)
                values = namespace(values, value).where(is_wall, value[..., 0], values)
        values = self.masked(values, middle(self.bounds))
        if isinstance(self.problem.u0, Gridded):
            self.refuse("u0", values, (-np.inf, np.inf), "")
        checks.within("u0", values, self.bounds)
        return values

    def given_start(self, sites: Sites) -> Numeric:
        """u0 as the user gave it, at any sites unless it is an array."""
        u0 = self.problem.u0
        if isinstance(u0, Gridded):
            return onto_bounds(sites.evaluate("u0", u0), self.bounds)
        return self._called(u0, sites) if callable(u0) else u0

    def _called(self, u0: Callable[..., Any], sites: Sites) -> Numeric:
        axes, shape = sites.coordinates, tuple(map(len, sites.shares))
        inputs = sites.inputs(u0) if isinstance(u0, Formula) else axes

        def at(*arrays: Numeric) -> Numeric:
            if isinstance(u0, Formula):
                return jnp.broadcast_to(u0.of(dict(zip(inputs, arrays, strict=True))), shape)
            return u0(*arrays)

        try:
            with jax.ensure_compile_time_eval():
                arrays = [jnp.broadcast_to(to_working(x), shape) for x in inputs.values()]
                result = checks.real_array("u0", at(*arrays))
        except jax.errors.JAXTypeError as error:
            raise ValueError("u0 cannot be traced by JAX; write it with jax.numpy.") from error
        except TypeError as error:
            raise ValueError(f"calling u0({', '.join(axes)}) failed with {error!r}.") from error
        result = onto_bounds(result, self.bounds)
        if surely(~checks.is_within(result, self.bounds).all()):
            # A function that JAX cannot trace has no terms to show.
            with contextlib.suppress(jax.errors.JAXTypeError), jax.ensure_compile_time_eval():
                return onto_bounds(result, self.bounds, np.asarray(magnitude(at, *arrays)))
        return result


def onto_bounds(values: Numeric, bounds: Bounds, terms: Numeric = 0.0) -> Numeric:
    """sin(π) is -9e-8 in float32: forgive a function that misses a bound by a few ulps.

    They are ulps of its largest value, or of the `terms` that went into it.
    """
    xp = namespace(values, terms)
    sizes = abs(detached(values))
    size = xp.maximum(xp.where(sizes < np.inf, sizes, 0).max(), terms)
    for bound, inward in finite_ends(bounds):
        miss = inward * (bound - values)
        slack = 4 * float(np.finfo(working_dtype()).eps) * xp.maximum(size, abs(bound))
        values = xp.where((miss > 0) & (miss <= slack), bound, values)
    return values
