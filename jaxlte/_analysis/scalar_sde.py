"""What is known of du = f dt + g dW in one variable, which gives it closed forms and tables."""

import contextlib
import dataclasses
import functools
import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.bounds import Bounds, anchor, extent, finite_ends, is_finite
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
from .._expression.staging import Staged
from .._models.assumptions import ZERO, End, Findings, examine
from .._models.equation import AtSite, Equation, QuadraticForm
from .._models.noise_kinds import NoiseKind, classical_kind
from .._models.section import Section, coefficient
from .._models.stand_ins import StandIns
from .ends import TAIL, at_own_scale, shared_ends
from .reach import start_and_reach
from .scope import Scope, sample_sites


@dataclasses.dataclass(frozen=True)
class ScalarSDE:
    """An equation in one variable: a model of one species, or one noise along its direction.

    If `is_known` is false, traced numbers enter f or g. What shapes the run was then judged from
    stand-ins for them, and the fields that are `Numeric` check that judgement when it runs.
    """

    bounds: Bounds
    drift: Pointwise  # on a bound where f is NaN, it gives f's limit
    diffusion: Pointwise
    is_known: bool
    start: tuple[float, float]  # the range of u0 and of the walls
    reach: tuple[float, float]  # the values between which the drift keeps the field
    # The unit of u on an infinite interval: where g bends, or else how far the field goes.
    unit: float
    noise_kind: NoiseKind
    noise_scale: Numeric  # g over the standard shape of its kind
    ends: tuple[End, ...]  # a push of NaN is not known, or not the same everywhere
    steepness: float  # a Lipschitz constant of f, or inf if none is known
    is_driftless: bool = False
    form: QuadraticForm | None = None  # if g is quadratic and f / g is linear
    obstacle: str = ""  # why the paper's sampler cannot take the drift, if so
    vanishes: tuple[Numeric, Numeric] = np.True_, np.True_  # whether f and g do, on the bounds
    # f and g at one point: they carry a derivative exactly if f's or g's parameters do.
    witnesses: tuple[Numeric, Numeric] = 0.0, 0.0
    # For tables: f and g themselves, and concrete ones that are like them.
    section: Section | None = None
    typical: Section | None = None

    @classmethod
    @functools.cache
    def of_law(cls, kind: NoiseKind, bounds: Bounds) -> Self:
        """A classical noise of unit strength, with no more than its law reads."""
        if kind is NoiseKind.LINEAR and not np.isfinite(bounds).any():
            bounds = 0.0, np.inf  # its step is a factor, which serves either sign
        return cls(bounds, None, None, True, bounds, bounds, 1.0, kind, np.ones(()), (), 0.0, True)  # type: ignore[arg-type]


@numpy_rules()
def scalar_sde(stand_ins: StandIns, scope: Scope) -> ScalarSDE:
    """Of an equation that `is_scalar`. It is refused if it is invalid where this problem goes."""
    equation, is_known = stand_ins.equation, stand_ins.is_known
    if equation.form is not None:
        return _built_in(equation, equation.form)
    (bounds,), section, typical = equation.limits, stand_ins.section, stand_ins.typical_sections
    start, reach, size = start_and_reach(stand_ins.typical if is_known else None, bounds, scope)
    # In few steps, so that a sweep over u0 shares one examination.
    scale = 1e6 ** round(math.log10(size) / 6) if not is_finite(bounds) else extent(bounds)
    findings: list[Findings] = []
    if is_known:
        findings = [at_own_scale(section, examine(section, scale), reach)]
    else:
        # Traced numbers that are tied to the bounds cannot be stood in for.
        with contextlib.suppress(ValueError):
            findings = [examine(each, scale) for each in typical]
    kind = _noise_kind(stand_ins, findings, scale)
    bend = _bend(findings[0], size) if findings and kind is NoiseKind.TABULATED else None
    unit = extent(bounds) if is_finite(bounds) else 2.0 ** round(math.log2(bend or size))
    ends = findings[0].ends if is_known else shared_ends(bounds, findings)
    if findings and (section.inputs or not is_known):
        tail = TAIL * _typical_drift(typical[0], start, scope)
        ends = tuple(end._replace(forgiven=tail) for end in ends)
    forgiven = max((end.forgiven for end in ends), default=0.0)
    origin, inward = anchor(bounds)
    u = origin + inward * unit * np.array([0.5, 0.25, 0.75])
    u = np.append(u, [end.bound for end in ends])
    values = section(u if is_known else jnp.asarray(to_working(u)))
    zeros = (values.f, ZERO * values.f_terms + forgiven), (values.g, ZERO * values.g_terms)
    vanishes = tuple(
        np.True_ if is_known else detached(~(abs(value) > zero))[3:].all() for value, zero in zeros
    )
    noise_scale = values.g[:3] / kind.shape(u[:3], bounds)
    if not is_known and kind is not NoiseKind.TABULATED:
        noise_scale = _checked_traced_scale(noise_scale, kind, typical, scale)
    is_cubic = not section.inputs and polynomial_degree(section.f) <= 3
    has_form = kind is NoiseKind.QUADRATIC and is_cubic
    return ScalarSDE(
        bounds=bounds,
        drift=Pointwise(_drift(equation, ends, unit), to_working(scope.local)),
        diffusion=Pointwise(equation.staged(coefficient, working_dtype(), 1), []),
        is_known=is_known,
        start=start,
        reach=reach,
        unit=unit,
        noise_kind=kind,
        noise_scale=noise_scale[0],
        ends=ends,
        steepness=_steepness(findings[0], reach) if is_known and is_finite(bounds) else math.inf,
        is_driftless=bool(findings)
        and not (section.inputs or any(x.values.f.any() for x in findings)),
        form=_form(values.f, values.g, unit / 2, vanishes[0] & vanishes[1]) if has_form else None,
        obstacle=next(filter(None, (found.obstacle for found in findings)), ""),
        vanishes=(vanishes[0], vanishes[1]),
        witnesses=(0.0, 0.0) if is_known else (values.f[0], values.g[0]),
        section=section,
        typical=typical[0] if findings else None,
    )


def _built_in(equation: Equation, form: QuadraticForm) -> ScalarSDE:
    (bounds,), gamma = equation.limits, getattr(equation.params, "gamma", 0.5)
    f, g = (Pointwise(equation.staged(coefficient, working_dtype(), k), []) for k in range(2))
    return ScalarSDE(
        bounds=bounds,
        drift=f,
        diffusion=g,
        is_known=known(gamma) is not None,
        start=bounds,
        reach=bounds,
        unit=extent(bounds),
        noise_kind=NoiseKind.QUADRATIC,
        noise_scale=form.scale,
        ends=tuple(End(*end, 0.0, False) for end in finite_ends(bounds)),
        # A traced gamma is given the substeps that suffice from -1 to 2.
        steepness=max(2.0, abs(float(known(gamma, 0.5)) - 0.5) + 0.5),
        form=form,
        witnesses=(form.constant, 0.0),
    )


def _typical_drift(section: Section, start: tuple[float, float], scope: Scope) -> float:
    """The size of f's terms where the field starts, at the site where they are least."""
    sites = [x[:, None] for x in sample_sites(scope)]
    terms = np.nan_to_num(section(np.array([start]), sites).f_terms, posinf=0).max(axis=1)
    return float(terms[terms > 0].min()) if terms.any() else 0.0


def _generic_kind(typical: list[Section], scale: float) -> NoiseKind | None:
    """The law that g has for most values of its traced numbers."""
    return classical_kind(typical[0].g, typical[0].bounds, scale) if typical else None


def _noise_kind(stand_ins: StandIns, findings: list[Findings], scale: float) -> NoiseKind:
    is_quadratic = (
        is_finite(stand_ins.section.bounds) and polynomial_degree(stand_ins.section.g) <= 2
    )
    found = findings[0].kind if stand_ins.is_known else stand_ins.classical_kind
    if not (found or stand_ins.is_known or is_quadratic):
        found = _generic_kind(stand_ins.typical_sections, scale)
    return found or (NoiseKind.QUADRATIC if is_quadratic else NoiseKind.TABULATED)


def _checked_traced_scale(
    ratios: Array, kind: NoiseKind, typical: list[Section], scale: float
) -> Array:
    """NaN if the traced numbers turn out to give g another law."""
    if kind is not NoiseKind.QUADRATIC and _generic_kind(typical, scale) is not kind:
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


def _drift(equation: Equation, ends: tuple[End, ...], unit: float) -> Staged:
    # Each bound on which f is NaN, a point just inside it, and whether its limit there is 0.
    singular = tuple(
        (bound, bound + inward * 2.0**-20 * max(unit, abs(bound)), bool(push == 0))
        for bound, inward, push, is_singular, _ in ends
        if is_singular
    )
    return equation.staged(_with_limits, working_dtype(), singular)


def _with_limits(
    equation: AtSite, singular: tuple[tuple[float, float, bool], ...], u: Array
) -> Array:
    point, is_zero = u, jnp.array(False)
    for bound, inside, vanishes in singular:
        point = jnp.where(u == bound, inside, point)
        is_zero |= (u == bound) & vanishes
    f = coefficient(equation, 0, point)
    return jnp.where(is_zero, 0, f) if singular else f
