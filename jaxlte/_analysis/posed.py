"""A problem in its space and over its time span, with its model analysed for those."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._coefficients.by_path import ByPath, Sweep, telling_paths
from .._coefficients.varying import keys_read
from .._core.timetable import Timetable
from .._core.tracing import Numeric, known, namespace, numpy_rules, to_working
from .._domains.domain import Domain
from .._domains.species_domain import SpeciesDomain
from .._expression.on_numpy import evaluated
from .._expression.timed import Timed, at_time
from .._maps.gridded import Gridded, is_map, times_in
from .._maps.map_checks import check_clocks
from .._models.field_checks import reads_other_nodes
from .._models.models import Model, Written, equation_of
from .._problems.problem import (
    Intervals,
    Problem,
    check_correlatable,
    correlations_of,
    has_mean_start,
)
from .actions import Action, Reader
from .analyse import analyse
from .analysis import Analysis
from .scope import Scope


class PosedProblem(NamedTuple):
    """All that is known of a run before its scheme and its step are chosen."""

    domain: Domain
    u0: Numeric
    span: tuple[float, float]  # the first and the last time
    analysis: Analysis

    @property
    def mean_start(self) -> Numeric:
        """Over the paths, if each has its own."""
        return self.u0.reshape(-1, *self.domain.shape).mean(axis=0)


@numpy_rules()
def pose(
    problem: Problem,
    n: Intervals | None,
    span: tuple[float, float] | None,
    averages_start: bool = True,
    *,
    takes_by_path: bool = False,
) -> PosedProblem:
    """Without a `span` it is checked at t = 0, and keeps all the times of its maps."""
    domain, span = Domain(problem, n, span), span or (0.0, 0.0)
    domain.space.check_maps(problem)
    check_clocks(problem)
    u0 = domain.initial_field(span[0], averages_start and has_mean_start(problem))
    walls = domain.for_each(lambda species: _wall_values(species, problem, span))

    def data(name: str, value: Gridded) -> Numeric:
        if takes_by_path and isinstance(value, ByPath):
            return Sweep.of(value, telling_paths(problem), span, domain.space.ndim)
        return domain.data(name, value)

    local = local_inputs(problem.model, domain.sites.coordinates, data)
    states = _states(domain, u0, walls, span) + _after_events(domain, u0, local, span)
    analysis = analyse(problem.model, Scope(states, span, local, domain.is_free_for_any))
    for pool in analysis.faces.pools:
        domain.check_pool(pool, u0, walls)
    noises = analysis.equation.noise_names, analysis.directions, correlations_of(problem)
    for name, direction, correlation in zip(*noises, strict=True):
        for group in direction.groups * (correlation is not None):
            check_correlatable(group.kind, name if domain.species_names else "")
    _warn_of_sums_over_nodes(problem.model, analysis, domain.space.shape)
    return PosedProblem(domain, u0, span, analysis)


def _warn_of_sums_over_nodes(model: Model, analysis: Analysis, nodes: tuple[int, ...]) -> None:
    """sum(weights * u) is a fair function of one number too, so only the grid betrays it."""
    if not isinstance(model, Written) or (sde := analysis.sde) is None:
        return
    parts = ("drift", "diffusion"), analysis.equation.fields, (sde.drift, sde.diffusion)
    for name, field, staged in zip(*parts, strict=True):
        has_array = field.is_elementwise and nodes in map(np.shape, staged.function.constants)
        if has_array and reads_other_nodes(field, model.params, nodes):
            warnings.warn(
                f"{name} sums over an array with one entry for each node, but it sees one node at "
                "a time, so u is the same number in every term. If you meant a sum over the "
                "field, the result is wrong: terms that couple nodes are not supported.",
                stacklevel=1,
            )


def _states(
    domain: Domain, u0: Numeric, walls: list[list[Numeric]], span: tuple[float, float]
) -> list[Numeric]:
    """Those at the start; and each species at the ends of its range on the walls, or its mean."""
    start = namespace(u0, domain.inside).moveaxis(
        domain.with_species_first(domain.space.masked(u0, np.nan)), 0, -1
    )
    fed = domain.for_each(lambda species: species.fed_values(span))
    reached = [np.concatenate([[], *map(np.ravel, a + b)]) for a, b in zip(walls, fed, strict=True)]
    reached = [x[np.isfinite(x)] for x in reached]
    if not any(map(len, reached)):
        return [start]
    means = np.full(len(walls), np.nan)
    if not all(map(len, reached)) and known(start) is not None:
        means = np.nanmean(start.reshape(-1, len(walls)), axis=0)
    pairs = zip(reached, means, strict=True)
    return [start, np.transpose([(x.min(), x.max()) if x.size else (m, m) for x, m in pairs])]


@np.errstate(all="ignore")
def _after_events(
    domain: Domain, u0: Numeric, local: list[Numeric | Timed], span: tuple[float, float]
) -> list[Numeric]:
    """What each would make of the start, which tells the scale of a release."""
    found = []
    for event, t in (
        (x, t) for x in domain.problem.events for t in {*x.at[:1], *x.at[-1:]} or span
    ):
        action = Action.of(event, domain)
        reader = at_time(Reader.of(domain, local, action.event.used), np.array(float(t)))
        u = domain.with_species_first(u0.reshape(-1, *domain.shape)[0])[..., None]
        if known((action, reader, u)) is not None:
            new = evaluated(_acted, *to_working((action, reader, u)))[..., 0]
            new = np.moveaxis(domain.space.masked(new, np.nan), 0, -1)
            found.append(np.clip(new, *np.transpose(equation_of(domain.problem.model).limits)))
    return found


def _acted(action: Action, reader: Reader, u: Numeric) -> Numeric:
    return action(
        reader, jax.random.wrap_key_data(jnp.zeros((1, 2), np.uint32), impl="threefry2x32"), u
    )


def _wall_values(domain: SpeciesDomain, whole: Problem, span: tuple[float, float]) -> list[Numeric]:
    """For each face that has one. They are NaN where they are traced or outside the mask.

    All species of the `whole` problem are read at the times of the keys that any of them reads.
    """
    inside, values = known(domain.inside), []
    for face in domain.faces:
        if face.value is not None:
            wall = known(domain.wall_value(face), np.nan)
            if isinstance(wall, Timed):
                maps = domain.problem.boundary, keys_read(whole.boundary, domain.sites.params)
                times = np.append(np.linspace(*span, 256), times_in(maps, span))
                wall = wall.over(times)
            if inside is not None and np.size(wall) > 1:
                wall = np.where(
                    inside[(slice(None),) * face.axis + ([face.end], ..., None)], wall, np.nan
                )
            values.append(wall)
    return values


def local_inputs(
    model: Model, coordinates: dict[str, Numeric], data: Callable[[str, Any], Numeric]
) -> list[Numeric | Timed]:
    """The equation's site at every node. `data` puts a map on the nodes."""
    if not isinstance(model, Written):
        return []
    used = equation_of(model).used
    if unknown := used - {"t", *coordinates}:
        raise ValueError(
            f"the model uses {min(unknown)}, but the domain has no such axis; "
            + ("give length one number for each axis." if coordinates else "a network has none.")
        )
    place = [
        Timed.of(lambda t: t) if name == "t" else coordinates[name][..., None]
        for name in sorted(used)
    ]
    leaves = jax.tree.leaves_with_path(model.params, is_leaf=is_map)
    maps = [(jax.tree_util.keystr(path), value) for path, value in leaves if is_map(value)]
    return place + [_for_paths(data("params" + name, value)) for name, value in maps]


def _for_paths(data: Numeric | Timetable) -> Numeric | Timed:
    if isinstance(data, Timetable):
        return Timed.reading(dataclasses.replace(data, values=data.values[..., None]))
    return data[..., None]
