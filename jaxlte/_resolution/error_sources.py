"""From a posed problem to the `ErrorModel` by which steps are judged."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._analysis.analysis import Analysis
from .._analysis.posed import PosedProblem
from .._coefficients.sites import Sites
from .._coefficients.varying import Varying, coordinates_used, maps_read
from .._core.bounds import Bounds, anchor, is_finite
from .._core.tracing import Numeric, detached, known, namespace
from .._domains.species_domain import SpeciesDomain
from .._expression.timed import Timed
from .._models.models import maps_of
from .._problems.movement import along_axes, velocity_name
from .._problems.problem import value_name
from .course import Course, Span, course_of, samples_of
from .error_model import ErrorModel, joined_errors
from .estimates import SpeciesErrors
from .forcing import Forcing, reading_times
from .knots import Bends, knots_of
from .sampled_drift import SampledDrift
from .species_view import PosedSpecies, SpeciesView, judged_species, posed_species
from .survey import Patches, SpaceSurvey, Start, Table, start_of, survey_space

_TIMED_NODES = 256


def error_model_of(posed: PosedProblem, *, only_known: bool = False) -> ErrorModel:
    """With `only_known`, each traced number takes its mildest value, and so shortens no step."""
    hops = detached(posed.domain.for_each(lambda species: species.space.hops))
    hops = namespace(hops).asarray(hops)
    rows = judged_species(posed.analysis, hops)
    parts = [_of_species(posed_species(posed, row), only_known) for row in rows]
    return joined_errors(posed.analysis, parts, rows, hops, only_known)


def _of_species(posed: PosedSpecies, only_known: bool) -> SpeciesErrors:
    domain, span = posed.domain, posed.span
    model, sites = domain.problem.model, domain.sites
    noise = _read("noise", model.noise, sites, span, domain)
    walls = [
        _read(
            value_name(face, domain.space.ndim), face.value, sites.face(face.axis, face.end), span
        )
        for face in domain.faces
        if face.value is not None
    ]
    values = [samples_of(wall).ravel() for wall in walls]
    values = namespace(values).concatenate([np.full(1, np.nan), *values, *domain.fed_values(span)])
    start = start_of(detached(posed.u0), domain.space.is_free, values)
    if posed.whole.domain.problem.events and known(start) is not None:
        low, high = posed.view.start
        start = start._replace(low=np.minimum(start.low, low), high=np.maximum(start.high, high))
    space = survey_space(domain.space, _variance(noise), posed.correlation)
    drift = SampledDrift(posed.view, domain.space.is_free, span, knots_of(maps_of(model), span))
    species = _species_errors(drift, start, space, span, noise, walls, only_known)
    return _with_movement(species, domain, span, only_known)


def _with_movement(
    species: SpeciesErrors, domain: SpeciesDomain, span: Span, only_known: bool
) -> SpeciesErrors:
    """With the course in time of the velocity and of each inflow."""
    ndim, courses = domain.space.ndim, []
    for index, given in enumerate(along_axes(domain.problem.velocity, ndim)):
        if given is not None:
            read = _read(velocity_name(index, ndim), given, domain.sites, span)
            # A shift by some cells changes the field by about itself.
            courses.append((read, 4 * detached(domain.grid_space.spacings[index])))
    for face in (face for face in domain.faces if face.inflow is not None):
        read = _read("the inflow", face.inflow, domain.sites.face(face.axis, face.end), span)
        usual = _average(read, abs).max() if isinstance(read, Course) else 0
        courses.append((read, usual / (species.pull + 1 / species.memory) + 1e-37))
    for course, unit in courses:
        if isinstance(course, Course):
            species = _forced(species, course, _over(unit), span, only_known, in_transport=True)
    return species


def _over(unit: Numeric) -> Callable[[Numeric], Numeric]:
    return lambda values: values / unit


def _forced(
    species: SpeciesErrors,
    course: Course,
    rates: Callable[[Numeric], Numeric],
    span: Span,
    only_known: bool,
    in_transport: bool = False,
) -> SpeciesErrors:
    """With one more coefficient in time. `rates` makes relative rates of change of its values."""

    def kept(parts: Iterable[Any]) -> list[Any]:
        marked = (part._replace(in_transport=np.bool_(in_transport)) for part in parts)
        return [part for part in marked if not only_known or known(part) is not None]

    forcings = (
        Forcing.of(rates(course.values(reading_times(x))), x, span) for x in course.stretches
    )
    knots = [course.knots] if course.knots.size else []
    bends = (Bends.of(x, rates(course.values(x))) for x in knots)
    return species._replace(
        forcings=(*species.forcings, *kept(forcings)), bends=(*species.bends, *kept(bends))
    )


def error_model_without_space(
    analysis: Analysis, x0: Numeric, noise: Numeric | Timed, span: Span, knots: np.ndarray
) -> ErrorModel:
    """`x0` has a first axis of species."""
    read = course_of(noise, span, knots) if isinstance(noise, Timed) else detached(noise)
    space, is_free = SpaceSurvey(np.zeros(1), 0.0, _variance(read)), np.ones(1, bool)

    def of_species(row: int) -> SpeciesErrors:
        drift = SampledDrift(SpeciesView(analysis, row), is_free, span, knots)
        start = start_of(detached(x0[row]).reshape(-1, 1), is_free, np.full(1, np.nan))
        return _species_errors(drift, start, space, span, read, [], False)

    hops = np.zeros((len(x0), 1))
    rows = judged_species(analysis, hops)
    return joined_errors(analysis, list(map(of_species, rows)), rows, hops, False)


def _species_errors(
    drift: SampledDrift,
    start: Start,
    space: SpaceSurvey,
    span: Span,
    noise: Numeric | Course,
    walls: list[Numeric | Course],
    only_known: bool,
) -> SpeciesErrors:
    duration, bounds, table = span[1] - span[0], drift.view.bounds, drift.table()
    if only_known:
        table, start, space = _mildest(table, start, space, bounds)
    visited = drift.visited(table, start, space, only_known)
    species = SpeciesErrors(
        table, visited, start, space, (), bounds, duration, drift.varies_in_space
    )
    if drift.varies_in_space:
        patches = drift.patches(visited.u[:2], space)
        species = species._replace(patches=known(patches, Patches()) if only_known else patches)

    def add(course: Course, rates: Callable[[Numeric], Numeric]) -> None:
        nonlocal species
        species = _forced(species, course, rates, span, only_known)

    if (course := drift.course(visited.u[np.array([6, 26])])) is not None:
        size = drift.size_under(course, species.size)
        add(course, _over(size))
    # Of these two, the average over the field's memory must be right.
    recall = 1 / (species.pull + 1 / species.memory)
    if isinstance(noise, Course):
        usual = _variance(noise, is_peak=False) * recall
        add(noise, lambda values: values**2 / (2 * usual + 1e-37))
    if (course := drift.noise_course(visited.middle)) is not None:
        usual_square = _variance(course, is_peak=False) * recall
        add(course, lambda values: values**2 / (2 * usual_square + 1e-37))
    for wall in walls:
        if isinstance(wall, Course):
            usual = _average(wall, species.distance).max() + species.distance(start.mean)
            species = _forced(species, wall, _over(usual * recall + 1e-37), span, only_known, True)
    return species


def _mildest(
    table: Table, start: Start, space: SpaceSurvey, bounds: Bounds
) -> tuple[Table, Start, SpaceSurvey]:
    zeros = np.zeros(len(table.u))
    table = Table(table.u, known(table.f, zeros[None]), known(table.g, zeros), [])
    mild = known(space.leak, 0.0), known(space.strength, 1e-37), known(space.correlation)
    space = space._replace(leak=mild[0], strength=mild[1], correlation=mild[2])
    space = space._replace(sweep=known(space.sweep, 0.0), turnover=known(space.turnover, 0.0))
    if known(start) is None:
        low, high = bounds
        if not is_finite(bounds):
            low = high = table.u[abs(table.u - anchor(bounds)[0]).argsort()[16]]
        mean = np.float64(low + high) / 2
        start = Start(low, mean, high, np.full(2, mean), np.zeros(start.roughness.shape))
    return table, start, space


def _read(
    name: str, value: Varying, sites: Sites, span: Span, domain: SpeciesDomain | None = None
) -> Numeric | Course:
    """Its values, which are NaN outside the mask of `domain`; or its course, at fewer nodes."""
    if "t" not in coordinates_used(value, sites.params):
        values = detached(sites.evaluate(name, value))
        return values if domain is None or values.size == 1 else domain.space.masked(values, np.nan)
    wide = sum(len(shares) > 1 for shares in sites.shares)
    most = round(_TIMED_NODES ** (1 / max(wide, 1)))
    fewer = sites.part([slice(None, None, -(-len(x) // most)) for x in sites.shares])
    timed = fewer.over_time(lambda t: fewer.evaluate(name, value, t), name, value)
    return course_of(timed, span, knots_of(maps_read(value, sites.params), span))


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
