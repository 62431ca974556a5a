"""The start and the walls of one species at the nodes of its space, checked."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._coefficients.sites import Sites
from .._coefficients.varying import is_number
from .._core import checks
from .._core.bounds import Bounds, anchor, finite_ends, middle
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
from .._expression.magnitude import magnitude
from .._expression.on_numpy import evaluated
from .._expression.timed import Timed
from .._formulas.formula import Formula
from .._maps.gridded import Gridded
from .._problems.boundaries import Face
from .._problems.problem import Intervals, Problem, value_name
from .grid_space import GridSpace
from .network_space import NetworkSpace
from .space import Space


class SpeciesDomain:
    """One species in its space: its start and its walls at the nodes, with bad values refused."""

    def __init__(
        self, problem: Problem, n: Intervals | None, span: tuple[float, float] | None = None
    ) -> None:
        """`problem` is one of `species_problems`."""
        self.problem, self.bounds, network = problem, problem.model.bounds, problem.network
        self.space: Space = (
            GridSpace(problem, n, span) if network is None else NetworkSpace(problem, network, span)
        )
        self.sites, self.faces = self.space.sites, self.space.faces

    @property
    def grid_space(self) -> GridSpace:
        """For what only a box has, such as a spacing."""
        assert isinstance(self.space, GridSpace)
        return self.space

    @property
    def inside(self) -> Numeric | None:
        return self.space.inside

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
            inflow, space = self.inflow(face), self.grid_space
            hop, spacing = space.hops[face.axis], space.spacings[face.axis]
            if known((inflow, hop, spacing)) is not None:
                values = (
                    inflow.over(np.linspace(*span, 17)) if isinstance(inflow, Timed) else inflow
                )
                depth = spacing * min((1 + hop * duration) ** 0.5, space.shape[face.axis])
                amounts = np.array([values.min(), values.max()]) * duration / depth
                found.append(np.clip(anchor(self.bounds)[0] + amounts, *self.bounds))
        return found

    def wall_value(self, face: Face) -> Numeric | Timed:
        """With an axis of length 1 across the face, and another for the paths."""
        assert face.value is not None

        value, sites = face.value, self.sites.face(face.axis, face.end)

        def at(t: Numeric) -> Numeric:
            values = sites.evaluate(value_name(face, self.space.ndim), value, t)
            is_computed = not (is_number(value) or isinstance(value, Gridded)) and value.used
            is_doubtful = is_computed and not surely(checks.is_within(values, self.bounds))
            values = onto_bounds(values, self.bounds, sites.terms(value, t) if is_doubtful else 0.0)
            if self.inside is not None and not is_number(value):
                inside = self.inside[(slice(None),) * face.axis + ([face.end],)]
                values = namespace(inside, values).where(inside, values, middle(self.bounds))
            return values[..., None]

        return sites.over_time(at, value_name(face, self.space.ndim), value)

    @numpy_rules()
    def initial_field(self, t0: float = 0.0) -> Numeric:
        """The checked values, of the space's shape or with one such field for each path."""
        shape = self.space.shape
        values = self.given_start(self.sites)
        if np.ndim(values) == 0:
            values = namespace(values).full(shape, values)
        if values.shape[-len(shape) :] != shape or values.ndim > len(shape) + 1:
            listed = ", ".join(map(str, shape))
            has = "the network" if self.space.names else f"n = {self.space.n} with these boundaries"
            raise ValueError(
                f"u0 has shape {values.shape}, but {has} has "
                f"{' × '.join(map(str, shape))} nodes; give shape {shape} or (samples, {listed})."
            )
        for face in self.faces[::-1]:
            if face.kind == "dirichlet":
                value = self.wall_value(face)
                if isinstance(value, Timed):
                    value = checks.real_array("u0", value.over(np.array([t0]))[0])
                count, grid = shape[face.axis], self.grid_space.grid
                is_wall = grid.along(face.axis, np.arange(count) == face.end % count)
                values = namespace(values, value).where(is_wall, value[..., 0], values)
        values = self.space.masked(values, middle(self.bounds))
        if isinstance(self.problem.u0, Gridded):
            self.sites.refuse("u0", values, (-np.inf, np.inf), "")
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
        is_formula = isinstance(u0, Formula)

        def at(*arrays: Numeric) -> Numeric:
            if isinstance(u0, Formula):
                return jnp.broadcast_to(u0.of(dict(zip(inputs, arrays, strict=True))), shape)
            return u0(*arrays)

        arrays = [namespace(x).broadcast_to(to_working(x), shape) for x in inputs.values()]
        try:
            # A function may use NumPy, and so cannot be staged.
            with contextlib.nullcontext() if is_formula else jax.ensure_compile_time_eval():
                if is_formula:
                    named = dict(zip(inputs, arrays, strict=True))
                    given = evaluated(Formula.of, u0, named, is_closed=True)
                    given = namespace(given).broadcast_to(given, shape)
                else:
                    given = at(*map(jnp.asarray, arrays))
                result = checks.real_array("u0", given)
        except jax.errors.JAXTypeError as error:
            raise ValueError("u0 cannot be traced by JAX; write it with jax.numpy.") from error
        except TypeError as error:
            raise ValueError(f"calling u0({', '.join(axes)}) failed with {error!r}.") from error
        result = onto_bounds(result, self.bounds)
        if surely(~checks.is_within(result, self.bounds).all()):
            # A function that JAX cannot trace has no terms to show.
            with contextlib.suppress(jax.errors.JAXTypeError):
                terms = evaluated(functools.partial(magnitude, at), *arrays)
                return onto_bounds(result, self.bounds, terms)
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
