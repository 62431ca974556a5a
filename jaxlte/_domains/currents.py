"""A current on a grid, as rates between neighbouring cells.

They are Scharfetter and Gummel's: (D / dx²) β(∓Pe), with β(z) = z / (e^z - 1) and Pe = v dx / D.
They are never negative, exact for a steady profile in a constant current, and upwind at D = 0.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._coefficients.varying import is_number
from .._core.tracing import (
    Numeric,
    detached,
    known,
    namespace,
    numpy_rules,
    on_host,
    surely,
    working_dtype,
)
from .._expression.events import find_events
from .._expression.timed import Timed
from .._maps.gridded import times_in
from .._problems.movement import (
    along_axes,
    is_density,
    keeps_any_density,
    refuse_density,
    velocity_name,
)
from .barriers import Barriers

if TYPE_CHECKING:
    from .grid_space import GridSpace


class AxisRates(NamedTuple):
    """The rates at which each node gains its neighbours' values, and loses its own to them."""

    below: Numeric
    above: Numeric
    to_below: Numeric
    to_above: Numeric


class Channel(eqx.Module):
    """The links along one axis. The last node's leads to the first, and is open on a ring only."""

    diffusivity: Numeric
    gate: Numeric  # the share of each link that is open to a current
    outlets: Numeric  # -1 or 1 at the nodes of an open wall, pointing out; else 0
    cells: Numeric  # of each node along this axis, in units of the spacing
    spacing: Numeric
    axis: int = eqx.field(static=True)

    def on_links(self, velocity: Numeric) -> Numeric:
        return self.gate * (velocity + namespace(velocity).roll(velocity, -1, self.axis)) / 2

    def _leaving(self, velocity: Numeric) -> Numeric:
        is_outward = (velocity >= 0) == (self.outlets > 0)
        return namespace(self, velocity).where(is_outward, self.outlets * velocity, 0)

    def gathering(self, velocity: Numeric) -> tuple[Numeric, Numeric]:
        """The rate at which a level density would rise, and that at which it passes through."""
        ahead = self.on_links(velocity)
        behind, out = namespace(ahead).roll(ahead, 1, self.axis), self._leaving(velocity)
        width = self.spacing * self.cells
        return (behind - ahead - out) / width, (abs(behind) + abs(ahead) + out) / width

    def rates(self, velocity: Numeric) -> AxisRates:
        """For a velocity at the nodes."""
        xp, v = namespace(self, velocity), self.on_links(velocity)
        v = xp.broadcast_to(v, np.broadcast_shapes(v.shape, self.diffusivity.shape))
        # One branch at v = 0, where the rates are smooth though their parts are not.
        forwards, backwards = xp.where(v >= 0, v, 0), xp.where(v >= 0, 0, -v)
        travel = (forwards + backwards) * self.spacing
        is_mixed = 80 * self.diffusivity > travel
        peclet = xp.where(is_mixed, travel, 0) / xp.where(is_mixed, self.diffusivity, 1)
        is_small = peclet < 0.02
        safe = xp.where(is_small, 1, peclet)
        series = 1 - peclet / 2 + peclet**2 / 12 - peclet**4 / 720 + peclet**6 / 30240
        mixing = xp.where(is_small, series, safe / xp.expm1(safe)) * is_mixed * self.diffusivity
        ahead, back = ((mixing / self.spacing + x) / self.spacing for x in (forwards, backwards))
        behind, ahead_of_it = xp.roll(back, 1, self.axis), xp.roll(ahead, 1, self.axis)
        leaving = self._leaving(velocity) / self.spacing
        out_below, out_above = (xp.where(self.outlets == way, leaving, 0) for way in (-1, 1))
        rates = ahead_of_it, back, behind + out_below, ahead + out_above
        return AxisRates(*(rate / self.cells for rate in rates))


class Currents:
    """A problem's velocity on its grid."""

    def __init__(self, space: "GridSpace") -> None:
        self._space, problem, ndim = space, space.problem, space.ndim
        self._given = along_axes(problem.velocity, ndim)
        # At the nodes, along each axis; None where there is none.
        self.velocities = [self._at_nodes(k) for k in range(ndim)]

    def _at_nodes(self, index: int) -> Numeric | Timed | None:
        space, given = self._space, self._given[index]
        if given is None or (is_number(given) and surely(given == 0)):
            return None

        def inside(values: Numeric) -> Numeric:
            return values if values.size == 1 else space.masked(values, 0)

        name = velocity_name(index, space.ndim)
        return space.sites.in_time(name, given, inside)

    @functools.cached_property
    def channels(self) -> list[Channel]:
        space, grid = self._space, self._space.grid
        gates = Barriers(space.barriers.sites, space.problem.mask, np.ones(())).links
        spreads = [barriers.diffusivity for barriers in space.axis_barriers]

        def channel(k: int) -> Channel:
            axis, link = grid.axes[k], space.links[k]
            exists = grid.along(k, np.arange(axis.size) < axis.n)
            # Where a diffusivity that varies is 0, that is a barrier.
            gate = gates[k] * exists * (is_number(spreads[k]) or link > 0)
            outlets = np.zeros(axis.size)
            outlets[[0, -1]] = np.multiply((-1, 1), [x.is_open for x in space.faces[2 * k :][:2]])
            is_passable = is_number(spreads[k]) or space.diffusivities[k] > 0
            outlets = space.masked(grid.along(k, outlets), 0) * is_passable
            return Channel(
                link * exists, gate, outlets, grid.along(k, axis.cells), space.spacings[k], k
            )

        return list(map(channel, range(grid.ndim)))

    @functools.cached_property
    def extremes(self) -> list["Extremes | None"]:
        """Along each axis that has a current."""
        space, found = self._space, []
        for index, (velocity, channel) in enumerate(
            zip(self.velocities, self.channels, strict=True)
        ):
            along = None
            if isinstance(velocity, Timed):
                along = on_host(_over_time, *detached((channel, velocity)), self._times(velocity))
            elif velocity is not None:
                along = Extremes.of(channel, velocity)
            if along is not None:
                name = velocity_name(index, space.ndim)
                space.sites.refuse(name, along.speed, (-np.inf, np.inf), "")
            found.append(along)
        return found

    def _times(self, velocity: Timed) -> Numeric:
        """Enough to show each pulse, and all those of its maps."""
        span, problem = self._space.sites.span or (0.0, 0.0), self._space.problem
        function: Any = detached(velocity.function)
        ends = np.array(span, working_dtype())
        times = find_events(function, [*function.constants, None], ends).times
        knots = times_in(problem, self._space.sites.span or (-np.inf, np.inf))
        return namespace(times).concatenate([times, knots.astype(ends.dtype)])

    @functools.cached_property
    def keeps_mass(self) -> bool:
        """Whether the field is moved as a density. One that cannot pile up is moved as a share."""
        space, bounds = self._space, self._space.problem.model.bounds
        if not is_density(space.problem.transport, bounds):
            return False
        if keeps_any_density(bounds):
            return True
        moving = [
            (channel, velocity)
            for channel, velocity in zip(self.channels, self.velocities, strict=True)
            if velocity is not None
        ]
        if known(moving) is None:
            refuse_density(bounds, "unless the current is known to be balanced")
        if timed := [self._times(v) for _, v in moving if isinstance(v, Timed)]:
            excess = on_host(_excess_over_time, moving, np.concatenate(timed))
        else:
            excess = _excess(moving)
        for node in np.argwhere((excess > 0) & space.is_free)[:1]:
            refuse_density(bounds, f"at {space.sites.place(node)}")
        return False


def _excess(moving: list[tuple[Channel, Numeric]]) -> Numeric:
    """How far the flows at each node are from balancing, beyond rounding."""
    rise: Any
    passing: Any
    rise, passing = map(sum, zip(*(channel.gathering(v) for channel, v in moving), strict=True))
    return abs(rise) - 1e-5 * passing.max()


@jax.jit
def _excess_over_time(moving: list[tuple[Channel, Any]], times: Numeric) -> Numeric:
    def at(t: Numeric) -> Numeric:
        with numpy_rules():
            return _excess([(c, v.at(t) if isinstance(v, Timed) else v) for c, v in moving])

    return _greatest(at, times)


class Extremes(NamedTuple):
    """The greatest at each node along one axis, over the run."""

    speed: Numeric
    gaining: Numeric  # the total rate at which it takes on its neighbours' values
    losing: Numeric  # that at which it gives up its own

    @classmethod
    @np.errstate(invalid="ignore", over="ignore")
    def of(cls, channel: Channel, velocity: Numeric) -> "Extremes":
        rates = channel.rates(velocity)
        return cls(abs(velocity), rates.below + rates.above, rates.to_below + rates.to_above)


@jax.jit
def _over_time(channel: Channel, velocity: Timed, times: Numeric) -> Extremes:
    def at(t: Numeric) -> Extremes:
        with numpy_rules():
            return Extremes.of(channel, velocity.at(t))

    return _greatest(at, times)


def _greatest(at: Callable[[Numeric], Any], times: Numeric) -> Any:
    def widened(most: Any, t: Numeric) -> tuple[Any, None]:
        return jax.tree.map(jnp.maximum, most, at(t)), None

    return jax.lax.scan(widened, at(times[0]), times)[0]
