"""From a model and its scope to an `Analysis`. It settles whether the model's numbers are known."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.bounds import anchor, extent, finite_ends, is_finite
from .._core.tracing import (
    Numeric,
    detached,
    known,
    namespace,
    numpy_rules,
    refuse_gradient,
    to_working,
    working_dtype,
)
from .._expression.facts import polynomial_degree
from .._expression.pointwise import Pointwise
from .._expression.timed import Timed
from .._models.arguments import without_maps
from .._models.assumptions import ZERO, End, Findings, examine
from .._models.custom import (
    CustomModel,
    classical_noise,
    drift_at,
    known_probe,
    slotted,
    staged_model,
)
from .._models.models import Model, QuadraticForm, built_in_form
from .._models.noise_kinds import NoiseKind, classical_kind
from .._models.probes import Probe
from .analysis import Analysis, Scope
from .ends import TAIL, at_own_scale, shared_ends
from .reach import sample_sites, whereabouts
from .stand_ins import stand_ins


@numpy_rules()
def analyse(model: Model, scope: Scope) -> Analysis:
    """Refuse a model that is invalid where this problem goes, and say what a run needs of it."""
    if not isinstance(model, CustomModel):
        return _built_in(model)
    bounds, own = model.bounds, known_probe(model)
    probes = stand_ins(model) if own is None else [own]
    start, reach, size = whereabouts(own, bounds, scope)
    # In few steps, so that a sweep over u0 shares one examination.
    scale = 1e6 ** round(math.log10(size) / 6) if not is_finite(bounds) else extent(bounds)
    findings: list[Findings] = []
    if own is None:
        # Traced numbers that are tied to the bounds cannot be stood in for.
        with contextlib.suppress(ValueError):
            findings = [examine(probe, scale) for probe in probes]
    else:
        findings = [at_own_scale(own, examine(own, scale), reach)]
    probe = own or staged_model(model, working_dtype(), _working)
    kind = _noise_kind(model, probe, findings[0].kind if own else None, probes, scale)
    bend = _bend(findings[0], size) if findings and kind is NoiseKind.TABULATED else None
    span = extent(bounds) if is_finite(bounds) else 2.0 ** round(math.log2(bend or size))
    ends = findings[0].ends if own else shared_ends(bounds, findings)
    if findings and (own is None or own.inputs):
        tail = TAIL * _typical_drift(probes[0], start, scope)
        ends = tuple(end._replace(forgiven=tail) for end in ends)
    forgiven = max((end.forgiven for end in ends), default=0.0)
    origin, inward = anchor(bounds)
    u = origin + inward * span * np.array([0.5, 0.25, 0.75])
    u = np.append(u, [end.bound for end in ends])
    values = probe(u if own else jnp.asarray(to_working(u)))
    zeros = (values.f, ZERO * values.f_terms + forgiven), (values.g, ZERO * values.g_terms)
    vanishes = tuple(
        np.True_ if own else detached(~(abs(value) > zero))[3:].all() for value, zero in zeros
    )
    noise_scale = values.g[:3] / kind.shape(u[:3], bounds)
    if own is None and kind is not NoiseKind.TABULATED:
        noise_scale = _checked_traced_scale(noise_scale, kind, probes, scale)
    is_cubic = not probe.inputs and polynomial_degree(probe.f) <= 3
    has_form = kind is NoiseKind.QUADRATIC and is_cubic
    return Analysis(
        bounds=bounds,
        drift=_drift(model, scope.local, ends, span),
        diffusion=_diffusion(model),
        is_known=own is not None,
        varies=bool(probe.inputs),
        start=start,
        reach=reach,
        span=span,
        noise_kind=kind,
        noise_scale=noise_scale[0],
        ends=ends,
        steepness=_steepness(findings[0], reach) if own and is_finite(bounds) else math.inf,
        is_driftless=bool(findings) and not any(found.values.f.any() for found in findings),
        form=_form(values.f, values.g, span / 2, vanishes[0] & vanishes[1]) if has_form else None,
        obstacle=next(filter(None, (found.obstacle for found in findings)), ""),
        vanishes=(vanishes[0], vanishes[1]),
        witnesses=(0.0, 0.0) if own else (values.f[0], values.g[0]),
        probe=probe,
        typical=probes[0] if findings else None,
    )


def _built_in(model: Model) -> Analysis:
    form, gamma = built_in_form(model), getattr(model, "gamma", 0.5)
    quiet = to_working(eqx.tree_at(lambda model: model.noise, model, 0.0))
    return Analysis(
        bounds=model.bounds,
        drift=Pointwise.of(lambda model, _, u: model.drift(u), quiet),
        diffusion=Pointwise.of(lambda model, _, u: model.diffusion(u), quiet),
        is_known=known(gamma) is not None,
        varies=False,
        start=model.bounds,
        reach=model.bounds,
        span=extent(model.bounds),
        noise_kind=NoiseKind.QUADRATIC,
        noise_scale=form.scale,
        ends=tuple(End(*end, 0.0, False) for end in finite_ends(model.bounds)),
        # A traced gamma is given the substeps that suffice from -1 to 2.
        steepness=max(2.0, abs(float(known(gamma, 0.5)) - 0.5) + 0.5),
        form=form,
        witnesses=(form.constant, 0.0),
    )


def _working(number: Any) -> Any:
    is_key = jax.dtypes.issubdtype(jnp.result_type(number), jax.dtypes.prng_key)
    return number if is_key else to_working(number)


def _typical_drift(probe: Probe, start: tuple[float, float], scope: Scope) -> float:
    """The size of f's terms where the field starts, at the site where they are least."""
    sites = [x[:, None] for x in sample_sites(scope)]
    terms = np.nan_to_num(probe(np.array([start]), sites).f_terms, posinf=0).max(axis=1)
    return float(terms[terms > 0].min()) if terms.any() else 0.0


def _generic_kind(probes: list[Probe], scale: float) -> NoiseKind | None:
    """The law that g has for most values of its traced numbers."""
    return classical_kind(probes[0].g, probes[0].bounds, scale) if probes else None


def _noise_kind(
    model: CustomModel, probe: Probe, found: NoiseKind | None, probes: list[Probe], scale: float
) -> NoiseKind:
    is_quadratic = is_finite(probe.bounds) and polynomial_degree(probe.g) <= 2
    if not any(probe is other for other in probes):
        found = classical_noise(model) or (None if is_quadratic else _generic_kind(probes, scale))
    return found or (NoiseKind.QUADRATIC if is_quadratic else NoiseKind.TABULATED)


def _checked_traced_scale(
    ratios: Array, kind: NoiseKind, probes: list[Probe], scale: float
) -> Array:
    """NaN if the traced numbers turn out to give g another law."""
    if kind is not NoiseKind.QUADRATIC and _generic_kind(probes, scale) is not kind:
        refuse_gradient(
            ratios,
            f"the diffusion is {kind} only for some values of its parameters, so it has "
            "no derivative by them. Put a plain factor into `noise`.",
        )
    return ratios * jnp.where((jnp.abs(ratios - ratios[0]) <= 1e-4 * ratios[0]).all(), 1, jnp.nan)


@np.errstate(all="ignore")
def _bend(findings: Findings, size: float) -> float | None:
    """A little beyond the distance at which g first leaves the power law that it starts with.

    The tables have a limited range, so bends that are far from `size` do not count.
    """
    origin, values = findings.ends[0].bound if findings.ends else 0.0, findings.values
    distances = abs(findings.u - origin)
    orders = (findings.u - origin) * values.dg / values.g
    is_usable = np.isfinite(orders) & (values.g > 1e-10 * values.g_terms)
    is_usable &= (distances > 1e-7 * size) & (distances < 1e7 * size)
    if not is_usable.any():
        return None
    distances, orders = distances[is_usable], orders[is_usable]
    changes = np.minimum(abs(orders - orders[distances.argmin()]), 1)
    return 4 * float(distances[changes > changes.max() / 5].min()) if changes.max() > 1e-3 else None


@np.errstate(all="ignore")
def _steepness(findings: Findings, reach: tuple[float, float]) -> float:
    """A pull counts at every scale, since a substep could overshoot; a push, where u goes."""
    u, f = findings.u, findings.values.f
    gaps, is_seen = np.diff(u), np.ones(len(u) - 1, bool)
    for bound, *_ in findings.ends:
        is_seen &= abs(u[1:] + u[:-1] - 2 * bound) >= 1e-4 * max(abs(end - bound) for end in reach)
    rounding = 8 * np.finfo(float).eps * findings.values.f_terms
    changes = np.maximum(abs(np.diff(f)) - rounding[1:] - rounding[:-1], 0)
    slopes = (changes / gaps)[np.isfinite(changes) & (is_seen | (np.diff(f) < 0))]
    return float(slopes.max()) if slopes.size else math.inf


def _form(f: Numeric, g: Numeric, half: float, is_valid: Numeric) -> QuadraticForm:
    """From the values at the interval's quarter points, which are entries 1 and 2."""
    unit, xp = 0.75 * half, namespace(f, g)
    scale = g[1] / unit * xp.where(is_valid & (g[1] > 0), 1, np.nan)
    return QuadraticForm((f[1] + f[2]) / (2 * unit), (f[2] - f[1]) / unit, scale)


def _drift(
    model: CustomModel, local: list[Numeric | Timed], ends: tuple[End, ...], span: float
) -> Pointwise:
    singular = [end for end in ends if end.is_singular]

    def function(shared: Any, site: list[Array], u: Array) -> Array:
        point, is_zero = u, jnp.array(False)
        for bound, inward, push, *_ in singular:
            point = jnp.where(u == bound, bound + inward * 2.0**-20 * max(span, abs(bound)), point)
            is_zero |= (u == bound) & (push == 0)
        f = drift_at(shared[0], shared[1], site, point)
        return jnp.where(is_zero, 0, f) if singular else f

    return _pointwise(function, model.f, slotted(model.params), to_working(local))


def _diffusion(model: CustomModel) -> Pointwise:
    def function(shared: Any, _: None, u: Array) -> Array:
        return shared[0](shared[1], u)

    return _pointwise(function, model.g, without_maps(model.params), None)


def _pointwise(
    function: Callable[..., Array], coefficient: Any, params: Any, local: Any
) -> Pointwise:
    """Numbers become arguments of the program, so that new ones compile nothing."""
    numbers, rest = eqx.partition((coefficient, params), eqx.is_array_like)
    return Pointwise.of(
        lambda numbers, *point: function(eqx.combine(numbers, rest), *point),
        jax.tree.map(_working, numbers),
        local,
    )
