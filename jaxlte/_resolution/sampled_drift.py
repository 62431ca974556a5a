"""The drift at the few places and times that say most about it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.bounds import anchor
from .._core.timetable import Timetable
from .._core.tracing import Numeric, detached, known, namespace, to_working, working_dtype
from .._expression.events import Events
from .._expression.timed import is_timed, table_of
from .course import Course, Span, events_of, samples_of
from .species_view import SpeciesView
from .survey import Patches, SpaceSurvey, Start, Table, patches_of, table_points
from .visited_range import VisitedRange, explore, visited_between

SITES, _SEARCHED_NODES, _THINNED_NODES = 12, 2**12, 2**9
# One thing that the drift reads, at some nodes. None is the time itself.
Reading = Numeric | Timetable | None


class SampledDrift:
    """One species' f at a few sites, among them those where it is most extreme.

    Each site has its own state of any other species.
    """

    def __init__(self, view: SpeciesView, is_free: Numeric, span: Span, knots: np.ndarray) -> None:
        self.view, self.duration, analysis = view, span[1] - span[0], view.analysis
        local, shape = detached(analysis.local), np.shape(is_free)
        self.others: Numeric | None = None
        self.knots, self.varies_in_space = knots, any(map(_varies_in_space, local))
        self.events: list[Events] | None = None
        free = np.flatnonzero(known(is_free, np.ones(shape, bool))) if self.varies_in_space else [0]
        random = np.random.default_rng(0)
        nodes = free if len(free) <= _SEARCHED_NODES else random.choice(free, _SEARCHED_NODES)
        # They come first, so that no thinning drops them.
        extremes = _extreme_nodes(local, shape, free) if len(free) > _THINNED_NODES else []
        nodes = np.concatenate([extremes, nodes]).astype(int)
        index = np.unravel_index(nodes, shape)

        def at(index: Any) -> list[Reading]:
            def entries(x: Numeric) -> Numeric:
                whole = namespace(x).broadcast_to(x, (*x.shape[: -len(shape) - 1], *shape, 1))
                return whole[(..., *index, 0)]

            return [_picked(table_of(x) if is_timed(x) else x, entries) for x in local]

        self.nodes = at(index)
        # By axis: each node, and then its neighbour along each axis.
        rows = np.repeat(np.array(index)[:, None], len(shape) + 1, axis=1)
        for axis, count in enumerate(shape):
            rows[axis, axis + 1] = np.minimum(rows[axis, 0] + 1, count - 1)
        if self.varies_in_space and known(is_free) is not None:
            rows = np.where(is_free[tuple(rows)], rows, rows[:, :1])
        self.with_neighbours = at(rows)
        times = np.full(1, span[0])
        if any(map(is_timed, local)):
            function = detached(analysis.stand_ins.working.function)
            # With NaN for u and the place, only what depends on the time alone can switch.
            blank = np.full((), np.nan, working_dtype())
            shared = function.constants[: len(function.constants) - len(local)]
            inputs = [*shared, *(_for_events(x, blank) for x in self.nodes)]
            inputs.append(np.full(len(analysis.box.bounds), blank))
            self.events = events_of(function, inputs, span, knots)
            times = self._telling_times(self.events[0])
        self.times = times[:1]
        if local:
            self._keep_extremes(times, len(nodes), len(extremes))
        if not view.is_alone:
            # From the state where the species' own rate is least to that where it is greatest.
            order = np.argsort(analysis.slopes[:, view.row, view.row])
            picked = order[np.linspace(0, len(order) - 1, SITES).astype(int)]
            self.others = analysis.trajectories.states[picked]

    def _telling_times(self, events: Events) -> Numeric:
        """Some just after events, some spread over the run, and those of each table's extremes."""
        xp, times = namespace(events), events.times
        after = xp.argsort(~events.is_event, stable=True)[:12] + 1
        spread = times[0] + (times[-1] - times[0]) * ((np.arange(1, 7) * 0.618) % 1)
        found = [times[after], spread]
        for table in (x for x in self.nodes if isinstance(x, Timetable)):
            xp = namespace(events, self.nodes)
            rows = xp.stack([table.values.min(axis=1).argmin(), table.values.max(axis=1).argmax()])
            found.append(xp.clip(xp.asarray(table.times)[rows], times[0], times[-1]))
        return xp.concatenate(found)

    def _keep_extremes(self, times: Numeric, count: int, first: int) -> None:
        origin, inward = anchor(self.view.bounds)
        u = origin + inward * self.view.unit * np.array([0.02, 0.6])
        nodes = np.arange(count)
        if len(times) > 1:
            nodes = np.append(nodes[:first], nodes[first :: -(-count // _THINNED_NODES)])
            self.nodes = [_picked(x, lambda x: x[..., nodes]) for x in self.nodes]
        f = self.f(u[:, None, None], times[:, None])
        xp = namespace(f)
        f = xp.broadcast_to(xp.nan_to_num(f), (2, len(times), len(nodes))).reshape(2, -1)
        spread = np.random.default_rng(0).integers(f.shape[1], size=SITES - 4)
        kept = xp.concatenate([f.argmin(axis=1), f.argmax(axis=1), spread])
        self.times = xp.asarray(times)[kept // len(nodes)]
        self.nodes = [
            _picked(x, lambda x: xp.asarray(x)[..., kept % len(nodes)]) for x in self.nodes
        ]

    def f(self, u: Numeric, times: Numeric) -> Numeric:
        """The arguments broadcast against a last axis of sites."""
        return self.rates(u, times)[0]

    def rates(self, u: Numeric, times: Numeric) -> tuple[Numeric, Numeric]:
        return self.view.rates(u, self.sites(times), self.others)

    def sites(self, times: Numeric) -> list[Numeric]:
        return [_read(x, times) for x in self.nodes]

    def visited(
        self, table: Table, start: Start, space: SpaceSurvey, only_known: bool
    ) -> VisitedRange:
        """Over the range that the drift visits, and that the noise adds."""
        view, xp = self.view, namespace(table, start, space)
        if view.is_alone:
            # Its table is then all of its drift, and can be followed for traced numbers too.
            durations = self.durations(start)
            durations = known(durations, np.full(2, self.duration)) if only_known else durations
            return explore(table, start, space, view.bounds, durations)
        bottom, top = xp.minimum(view.reach[0], start.low), xp.maximum(view.reach[1], start.high)
        settled = view.analysis.trajectories.settled[view.row]
        noiseless = visited_between(table, bottom, top, settled, view.bounds)
        recall = 1 / (abs(noiseless.slopes).mean() + 1 / self.duration)
        shared = xp.prod((1 + 8 * space.hops * recall) ** -0.5) if space.correlation is None else 1
        spread = (space.strength * shared * recall) ** 0.5 * noiseless.g.mean()
        return visited_between(table, bottom - spread, top + spread, settled, view.bounds)

    def table(self) -> Table:
        is_known = known((self.nodes, self.times)) is not None and self.view.analysis.is_known
        u = table_points(self.view, np.dtype(float) if is_known else working_dtype())
        f, g = self.rates(u[:, None], self.times)
        limit = math.sqrt(jnp.finfo(f.dtype).max) / 1e3
        f, g = (namespace(x).clip(namespace(x).nan_to_num(x), -limit, limit) for x in (f, g))
        return Table(u, f.T, g.max(axis=1), self.sites(self.times))

    def patches(self, u: Numeric, space: SpaceSurvey) -> Patches:
        """From f at two values."""
        sites = [_read(x, self.times[-1]) for x in self.with_neighbours]
        f = self.view.rates(u[:, None, None], sites)[0]
        return patches_of((f[1] - f[0]) / (u[1] - u[0]), space.hops, space.nodes)

    def course(self, u: Numeric) -> Course | None:
        def values(times: Numeric) -> Numeric:
            return self.f(u[:, None], times[:, None, None]).reshape(len(times), -1)

        return None if self.events is None else Course(values, self.events, self.knots)

    def size_under(self, course: Course, size: Numeric) -> Numeric:
        """What a forcing is relative to. A species that only a pulse feeds has no trajectory."""
        if self.view.is_alone or self.view.reach[1] > self.view.reach[0]:
            return size
        values = samples_of(course)
        xp = namespace(values, size)
        fed = (abs(xp.nan_to_num(values[1:])) * xp.diff(course.times)[:, None]).sum(axis=0)
        return xp.maximum(size, fed.mean())

    def noise_course(self, u: Numeric) -> Course | None:
        def values(times: Numeric) -> Numeric:
            return self.rates(u, times[:, None])[1]

        is_steady = all(x.at_reference is not None for x in self.view.analysis.directions)
        return None if self.events is None or is_steady else Course(values, self.events, self.knots)

    def durations(self, start: Start) -> Numeric:
        """A pulse or a season pushes at its fastest for only a part of the run."""
        origin, inward = anchor(self.view.bounds)
        xp = namespace(start)
        u = xp.where(start.mean == origin, origin + inward * self.view.unit / 100, start.mean)
        course = self.course(u[None])
        if course is None:
            return np.full(2, self.duration)
        xp, durations = namespace(f := samples_of(course)), []
        f = xp.nan_to_num(f)
        # A geometric mean, or the foot of a narrow peak would count as much as its top.
        middle = (xp.sign(f[1:]) + xp.sign(f[:-1])) / 2 * abs(f[1:]) ** 0.5 * abs(f[:-1]) ** 0.5
        # Where pulses were too many to find, each sample stands for its own gap.
        middle = f[1:] if len(course.stretches) > 1 else middle
        for speed in (-middle, middle):
            way = xp.cumsum(speed * xp.diff(course.times)[:, None], axis=0)
            behind = np.minimum.accumulate(way) if xp is np else jax.lax.cummin(way)
            farthest = (way - xp.minimum(behind, 0)).max()
            durations.append(xp.where(farthest > 0, farthest / speed.max(), self.duration))
        return xp.stack(durations)


def held_at(local: list[Any], time: float) -> list[Numeric]:
    """What the drift reads at every node, at one time."""
    return [_read(table_of(x) if is_timed(x) else x, time) for x in local]


def _extreme_nodes(local: list[Any], shape: tuple[int, ...], free: Any) -> list[int]:
    """Where each known map is least and greatest, and where one in time swings most."""
    found = []
    for value in known(local, []):
        table = table_of(value)
        if table is not None or not is_timed(value):
            stack = value[None] if table is None else table.values
            low, high = (
                np.broadcast_to(x, (*shape, 1)).ravel()[free] for x in (stack.min(0), stack.max(0))
            )
            found += [free[k] for k in (low.argmin(), high.argmax(), (high - low).argmax())]
    return found


def _for_events(reading: Reading, blank: Numeric) -> Reading:
    """A table is followed at the node where it swings most."""
    if not isinstance(reading, Timetable):
        return None if reading is None else blank
    node = (reading.values.max(axis=0) - reading.values.min(axis=0)).argmax()
    return to_working(_picked(reading, lambda x: namespace(x, node).asarray(x)[:, node]))


def _varies_in_space(local: Any) -> bool:
    table = table_of(local)
    return not is_timed(local) or (table is not None and table.shapes.size > 1)


def _picked(reading: Reading, pick: Callable[[Numeric], Numeric]) -> Reading:
    if isinstance(reading, Timetable):
        return dataclasses.replace(reading, values=pick(reading.values))
    return None if reading is None else pick(reading)


def _read(reading: Reading, times: Numeric) -> Numeric:
    """`times` has a last axis of sites, or of 1, unless it is a single one."""
    if not isinstance(reading, Timetable):
        return times if reading is None else reading
    if np.shape(times)[-1:] <= (1,):
        return reading(times[..., 0] if np.ndim(times) else times)
    return namespace(values := reading(times)).diagonal(values)
