"""Checks of the coefficients that vary, over the whole grid and time span, before a run."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._coefficients.sites import Sites
from .._coefficients.varying import keys_read
from .._core import checks
from .._core.bounds import Bounds, anchor, finite_ends
from .._core.tracing import Numeric, known, numpy_rules, shaped, to_working, working_dtype
from .._domains.species_domain import SpeciesDomain
from .._expression.on_numpy import at_points, evaluated
from .._expression.staging import stage
from .._expression.timed import at_time, depends_on_time, is_timed, now
from .._maps.gridded import times_in
from .._models.assumptions import refuse_outward
from .._noise.node_sde import NodeSDE
from .._problems.movement import INFLOW_RULE, inflow_range
from .._problems.problem import value_name
from .._reaction.scalar_flow import AffineFlow, limits

# Times are checked every quarter step, or as densely as this many values allow.
_MOST_VALUES = 2**27


def _first_failure(
    domain: SpeciesDomain,
    step: Numeric,
    span: tuple[float, float],
    test: Callable[..., Array],
    part: PyTree,
    size: int,
    *options: Any,
) -> float | None:
    """The first time at which `test` holds."""
    if not depends_on_time(part):
        return span[0]
    quarters = round(4 * (span[1] - span[0]) / float(step))
    times = np.linspace(*span, 1 + min(quarters, max(_MOST_VALUES // (size + 128), 1024)))
    times = np.union1d(times, times_in(domain.problem, span))
    with numpy_rules():
        fails = stage(lambda part, t: test(at_time(part, t), *options), shaped(), to_working(part))
    return next(iter(times[at_points(fails, times)].tolist()), None)


def _is_placed(domain: SpeciesDomain, node: NodeSDE) -> bool:
    return known((node.step, domain.sites.lengths, domain.inside)) is not None


def inspect_ranges(domain: SpeciesDomain, node: NodeSDE, span: tuple[float, float]) -> None:
    """Those of the noise and of the values on the walls."""
    if not _is_placed(domain, node):
        return
    first_failure = functools.partial(_first_failure, domain, node.step, span)

    def check_range(name: str, part: PyTree, bounds: Bounds, rule: str, sites: Sites) -> None:
        if known(part) is not None:
            size = np.prod(part.function.shapes.shape) if is_timed(part) else 1
            if (t := first_failure(_is_outside, part, size, bounds)) is not None:
                values = (part.over(np.array([t]))[0] if is_timed(part) else part)[..., 0]
                sites.refuse(name, values, bounds, rule, f", t = {t:.4g}" * is_timed(part))

    boundary = domain.problem.boundary
    faces = domain.faces if known((boundary, keys_read(boundary, domain.sites.params))) else ()
    check_range("noise", node.noise, (0, np.inf), "it must not be negative", domain.sites)
    inside = f"it must lie in the model's bounds [{domain.bounds[0]:g}, {domain.bounds[1]:g}]"
    for face in faces:
        sites = domain.sites.face(face.axis, face.end)
        if face.value is not None:
            name = value_name(face, domain.space.ndim)
            check_range(name, domain.wall_value(face), domain.bounds, inside, sites)
        if face.inflow is not None:
            name, bounds = f"the inflow at {face.name}", inflow_range(domain.bounds)
            check_range(name, domain.inflow(face), bounds, INFLOW_RULE, sites)


def inspect_drift(domain: SpeciesDomain, node: NodeSDE, span: tuple[float, float]) -> None:
    """That of a scalar SDE, whose flows need it to point inward at every node and time."""
    sde = node.sde
    if not (sde.drift.local and _is_placed(domain, node)):
        return
    first_failure = functools.partial(_first_failure, domain, node.step, span)
    flow = AffineFlow(sde.drift, 0.0, node.amplitude.is_free, limits(sde), domain.bounds)
    if known(flow) is None:
        return
    # A value inside the interval, at the problem's own scale.
    origin, inward = anchor(domain.bounds)
    farthest = max(sde.start, key=lambda u: abs(u - origin))
    is_inside = domain.bounds[0] < farthest < domain.bounds[1]
    typical = to_working(farthest if is_inside else origin + inward * sde.unit / 2)
    t = first_failure(_points_out, (flow, typical), domain.space.size)
    if t is not None:
        held = at_time(to_working(flow), np.asarray(t, working_dtype()))
        _refuse_drift(domain, held, typical, t)


def _is_outside(value: Any, bounds: Bounds) -> Array:
    return ~checks.is_within(now(value), bounds).all()


def _pushes(flow: AffineFlow, typical: Array) -> list[tuple[Array, Array]]:
    """The drift on each finite bound and at a value inside, and where that is not allowed."""
    u, pushes = jnp.zeros(flow.is_free.shape), []
    for index, (value, inward) in enumerate((*finite_ends(flow.bounds), (typical, 0))):
        f = jnp.broadcast_to(flow.at(value, u), u.shape)
        is_allowed = jnp.isfinite(f) & (inward * f >= (-flow.residue(u, index) if inward else 0))
        pushes.append((f, flow.is_free & ~is_allowed))
    return pushes


def _points_out(part: tuple[AffineFlow, Array]) -> Array:
    return functools.reduce(jnp.logical_or, (is_bad for _, is_bad in _pushes(*part))).any()


def _refuse_drift(domain: SpeciesDomain, flow: AffineFlow, typical: Numeric, t: float) -> None:
    values = [*(bound for bound, _ in finite_ends(flow.bounds)), float(typical)]
    for u, (f, is_bad) in zip(
        values, evaluated(_pushes, flow, typical, is_closed=True), strict=True
    ):
        for index in np.argwhere(is_bad)[:1]:
            place, value = f" at {domain.sites.place(index)}, t = {t:.4g}", f[tuple(index)]
            if not np.isfinite(value):
                raise ValueError(
                    f"drift is not finite for u = {u:g}{place}; change it, or mask that place."
                )
            refuse_outward(u, value, place)
