"""From a posed problem to the `Situation` by which steps are judged."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._analysis.analysis import Analysis
from .._analysis.posed import PosedProblem
from .._core.timed import Timed
from .._core.tracing import Numeric, detached, known, namespace
from .._equation.bounds import Bounds, anchor, is_finite
from .._equation.custom import maps_of, named_params
from .._equation.domain import Domain
from .._equation.problem import value_name
from .._equation.varying import Sites, Varying, coordinates_used, maps_read
from .course import Course, Span, course_of, samples_of
from .estimates import Situation
from .forcing import Forcing, reading_times
from .knots import Bends, knots_of
from .sampled_drift import SampledDrift
from .survey import Patches, Space, Start, Table, space_of, start_of
from .terrain import explore

_TIMED_NODES = 256


def situation_of(posed: PosedProblem, *, only_known: bool = False) -> Situation:
    """With `only_known`, each traced number takes its mildest value, and so shortens no step."""
    domain, span = posed.domain, posed.span
    model, sites = domain.problem.model, domain.sites
    noise = _read("noise", model.noise, sites, span, named_params(model), domain)
    walls = [
        _read(value_name(face, domain.grid.ndim), face.value, sites.face(face.axis, face.end), span)
        for face in domain.faces
        if face.value is not None
    ]
    values = [samples_of(wall).ravel() for wall in walls]
    values = namespace(values).concatenate([np.full(1, np.nan), *values])
    start = start_of(detached(posed.u0), domain.is_free, values)
    space = space_of(domain, _variance(noise))
    drift = SampledDrift(posed.analysis, domain.is_free, span, knots_of(maps_of(model), span))
    return _situation(drift, start, space, span, noise, walls, only_known)


def situation_without_space(
    analysis: Analysis, x0: Numeric, noise: Numeric | Timed, span: Span, knots: np.ndarray
) -> Situation:
    read = course_of(noise, span, knots) if isinstance(noise, Timed) else detached(noise)
    start = start_of(detached(x0).reshape(-1, 1), np.ones(1, bool), np.full(1, np.nan))
    space = Space(np.zeros(1), 0.0, _variance(read))
    return _situation(
        SampledDrift(analysis, np.ones(1, bool), span, knots), start, space, span, read, [], False
    )


def _situation(
    drift: SampledDrift,
    start: Start,
    space: Space,
    span: Span,
    noise: Numeric | Course,
    walls: list[Numeric | Course],
    only_known: bool,
) -> Situation:
    duration, bounds, table = span[1] - span[0], drift.analysis.bounds, drift.table()
    if only_known:
        table, start, space = _mildest(table, start, space, bounds)
    durations = drift.durations(start)
    durations = known(durations, np.full(2, duration)) if only_known else durations
    terrain = explore(table, start, space, bounds, durations)
    situation = Situation(table, terrain, start, space, (), bounds, duration, drift.varies_in_space)
    if drift.varies_in_space:
        patches = drift.patches(terrain.u[:2], space)
        situation = situation._replace(patches=known(patches, Patches()) if only_known else patches)
    forcings, bends = [], []

    def add(course: Course, rates: Callable[[Numeric], Numeric]) -> None:
        for events in course.stretches:
            forcings.append(Forcing.of(rates(course.values(reading_times(events))), events, span))
        if course.knots.size:
            bends.append(Bends.of(course.knots, rates(course.values(course.knots))))

    if (course := drift.course(terrain.u[np.array([6, 26])])) is not None:
        add(course, lambda f: f / situation.size)
    # Of these two, the average over the field's memory must be right.
    recall = 1 / (situation.pull + 1 / situation.memory)
    if isinstance(noise, Course):
        usual = _variance(noise, is_peak=False) * recall
        add(noise, lambda values: values**2 / (2 * usual + 1e-37))
    for wall in walls:
        if isinstance(wall, Course):
            usual = _average(wall, situation.distance).max() + situation.distance(start.mean)
            add(wall, lambda values, usual=usual: values / (usual * recall + 1e-37))  # type: ignore[misc]
    kept = known if only_known else None
    return situation._replace(
        forcings=tuple(filter(kept, forcings)), bends=tuple(filter(kept, bends))
    )


def _mildest(
    table: Table, start: Start, space: Space, bounds: Bounds
) -> tuple[Table, Start, Space]:
    zeros = np.zeros(len(table.u))
    table = Table(table.u, known(table.f, zeros[None]), known(table.g, zeros), [])
    hops, leak, strength, nodes, correlation = space
    space = Space(hops, known(leak, 0.0), known(strength, 1e-37), nodes, known(correlation))
    if known(start) is None:
        low, high = bounds
        if not is_finite(bounds):
            low = high = table.u[abs(table.u - anchor(bounds)[0]).argsort()[16]]
        mean = np.float64(low + high) / 2
        start = Start(low, mean, high, np.full(2, mean), np.zeros(start.roughness.shape))
    return table, start, space


def _read(
    name: str,
    value: Varying,
    sites: Sites,
    span: Span,
    params: Any = None,
    domain: Domain | None = None,
) -> Numeric | Course:
    """Its values, which are NaN outside the mask of `domain`; or its course, at fewer nodes."""
    if "t" not in coordinates_used(value, params or ()):
        values = detached(sites.evaluate(name, value, 0.0, params))
        return values if domain is None or values.size == 1 else domain.masked(values, np.nan)
    wide = sum(len(shares) > 1 for shares in sites.shares)
    most = round(_TIMED_NODES ** (1 / max(wide, 1)))
    fewer = sites.part([slice(None, None, -(-len(x) // most)) for x in sites.shares])
    timed = fewer.over_time(lambda t: fewer.evaluate(name, value, t, params), name, value, params)
    return course_of(timed, span, knots_of(maps_read(value, params), span))


def _average(course: Course, function: Callable[[Numeric], Numeric]) -> Numeric:
    times, values = course.times, function(samples_of(course))
    xp = namespace(values)
    shares = xp.diff(times)[:, None] / (times[-1] - times[0])
    return (xp.nan_to_num(values[1:]) * shares).sum(axis=0)


def _variance(noise: Numeric | Course, is_peak: bool = True) -> Numeric:
    if isinstance(noise, Course) and not is_peak:
        return _average(noise, lambda values: values**2).max()
    squares = samples_of(noise) ** 2
    xp = namespace(squares)
    squares = xp.nan_to_num(squares)
    # The places and times at which there is noise count by its strength.
    return (squares**2).sum() / xp.maximum(squares.sum(), 1e-37)
