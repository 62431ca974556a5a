"""A problem in its space and over its time span, with its model analysed for those."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._coefficients.varying import keys_read
from .._core.timetable import Timetable
from .._core.tracing import Numeric, known, namespace, numpy_rules, working_dtype
from .._domains.coupled_domain import CoupledDomain, domain_of
from .._domains.domain import Domain
from .._expression.timed import Timed
from .._maps.gridded import times_in
from .._models.arguments import is_map, reads_other_nodes
from .._models.custom import CustomModel
from .._models.models import Model, Written
from .._problems.problem import Intervals, Problem, check_correlatable, correlations_of
from .analyse import analyse
from .analysis import Analysis, Scope
from .joint_analysis import JointAnalysis, analyse_jointly


class PosedProblem(NamedTuple):
    """All that is known of a run before its scheme and its step are chosen."""

    domain: Domain
    u0: Numeric
    span: tuple[float, float]  # the first and the last time
    analysis: Any  # an `Analysis`, or a `JointAnalysis` on a `CoupledDomain`


@numpy_rules()
def pose(problem: Problem, n: Intervals | None, span: tuple[float, float] | None) -> PosedProblem:
    """Without a `span` it is checked at t = 0, and keeps all the times of its maps."""
    domain, span = domain_of(problem, n, span), span or (0.0, 0.0)
    domain.space.check_maps(problem)
    u0 = domain.initial_field(span[0])
    if isinstance(domain, CoupledDomain):
        return PosedProblem(domain, u0, span, _analysed_jointly(domain, u0, span))
    analysis = analyse(problem.model, _scope(domain, u0, span))
    if problem.correlation is not None:
        check_correlatable(analysis.noise_kind)
    _warn_of_sums_over_nodes(problem.model, analysis, domain.space.shape)
    return PosedProblem(domain, u0, span, analysis)


def _warn_of_sums_over_nodes(model: Model, analysis: Analysis, nodes: tuple[int, ...]) -> None:
    """sum(weights * u) is a fair function of one number too, so only the grid betrays it."""
    if not isinstance(model, CustomModel):
        return
    parts = ("drift", model.f, analysis.drift), ("diffusion", model.g, analysis.diffusion)
    for name, coefficient, staged in parts:
        shapes = map(np.shape, staged.function.constants)
        if nodes in shapes and reads_other_nodes(coefficient, model.params, nodes):
            warnings.warn(
                f"{name} sums over an array with one entry for each node, but it sees one node at "
                "a time, so u is the same number in every term. If you meant a sum over the "
                "field, the result is wrong: terms that couple nodes are not supported.",
                stacklevel=1,
            )


def _scope(domain: Domain, u0: Numeric, span: tuple[float, float]) -> Scope:
    inside = known(domain.inside)
    values = [u0 if inside is None else known(u0, np.full(inside.shape, np.nan))[..., inside]]
    local = local_inputs(domain.problem.model, domain.sites.coordinates, domain.data)
    return Scope(
        values + _wall_values(domain, domain.problem, span) + domain.fed_values(span),
        span,
        local,
        domain.is_free,
    )


def _wall_values(domain: Domain, whole: Problem, span: tuple[float, float]) -> list[Numeric]:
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
                with jax.core.eval_context():
                    wall = np.asarray(_over(wall, times.astype(working_dtype())))
            if inside is not None and np.size(wall) > 1:
                wall = np.where(
                    inside[(slice(None),) * face.axis + ([face.end], ..., None)], wall, np.nan
                )
            values.append(wall)
    return values


def _analysed_jointly(
    domain: CoupledDomain, u0: Numeric, span: tuple[float, float]
) -> JointAnalysis:
    xp, found = namespace(u0, domain.inside), {id(own): own for own in domain.kin}
    by_kin = {key: _wall_values(own, domain.problem, span) for key, own in found.items()}
    walls = [by_kin[id(own)] for own in domain.kin]
    states = [xp.moveaxis(domain.space.masked(u0, np.nan), -1 - domain.space.ndim, -1)]
    reached = [x + own.fed_values(span) for x, own in zip(walls, domain.kin, strict=True)]
    if any(reached) and known(states) is not None:
        # Each species at the ends of the range on its walls, or else at its mean.
        means = np.nanmean(states[0].reshape(-1, len(walls)), axis=0)
        values = [np.concatenate([[], *map(np.ravel, own)]) for own in reached]
        values = [x[np.isfinite(x)] for x in values]
        pairs = zip(values, means, strict=True)
        states.append(np.transpose([(x.min(), x.max()) if x.size else (m, m) for x, m in pairs]))
    local = local_inputs(domain.model, domain.sites.coordinates, domain.data)
    analysis = analyse_jointly(domain.model, Scope(states, span, local, domain.is_free.any(axis=0)))
    for pool in analysis.drift.faces.pools:
        domain.check_pool(pool, u0, walls)
    noises = domain.model.noise_names, analysis.directions, correlations_of(domain.problem)
    for name, direction, correlation in zip(*noises, strict=True):
        for group in direction.groups * (correlation is not None):
            check_correlatable(group.kind, name)
    return analysis


@jax.jit
def _over(value: Timed, times: Numeric) -> Numeric:
    return jax.vmap(value.at)(times)


def local_inputs(
    model: Model, coordinates: dict[str, Numeric], data: Callable[[str, Any], Numeric]
) -> list[Numeric | Timed]:
    """What the drift reads besides u, in `drift_at`'s order. `data` puts a map on the nodes."""
    if not isinstance(model, Written):
        return []
    if unknown := model.used - {"t", *coordinates}:
        raise ValueError(
            f"drift uses {min(unknown)}, but the domain has no such axis; "
            + ("give length one number for each axis." if coordinates else "a network has none.")
        )
    place = [
        Timed.of(lambda t: t) if name == "t" else coordinates[name][..., None]
        for name in sorted(model.used)
    ]
    leaves = jax.tree.leaves_with_path(model.params, is_leaf=is_map)
    maps = [(jax.tree_util.keystr(path), value) for path, value in leaves if is_map(value)]
    return place + [_for_paths(data("params" + name, value)) for name, value in maps]


def _for_paths(data: Numeric | Timetable) -> Numeric | Timed:
    if isinstance(data, Timetable):
        return Timed.reading(dataclasses.replace(data, values=data.values[..., None]))
    return data[..., None]
