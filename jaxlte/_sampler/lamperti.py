"""The Lamperti transform of a custom model, its inverse, and the coefficients along it.

The transform y = ∫ du / g is tabulated against the logit s of u, which factors out simple
zeros of g at the ends. Everything else is tabulated against z = ±log(1 + |y| / scale), which
also tames zeros of higher order. Where g falls to rounding level the tables stop, and y goes
on linearly in s.
"""

import functools
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

from .._analysis.scalar_sde import ScalarSDE
from .._core import piecewise
from .._core.bounds import Bounds, anchor, finite_ends, is_finite
from .._core.piecewise import CELLS, Axis
from .._core.tracing import Numeric, detached, namespace, working_dtype
from .._expression.landmarks import around, landmarks
from .._expression.on_numpy import OnHost
from .._models.section import Jets, Section

# Values within this factor of rounding error are not trusted.
_MARGIN = 64
_TOLERANCE = 1e-4
# For straight lines between the points of a table, which are coarser than its polynomials.
_BETWEEN = 1e-2


class NotSmoothError(ValueError):
    """The coefficients have a kink, or a feature finer than the tables."""


class Transform(NamedTuple):
    """The map from the logit of u to y, and back, as tables."""

    span: Numeric  # the unit of u in the logit
    logit_axis: Axis
    forward: Numeric  # y on `logit_axis`
    rate: Numeric  # ds/dt under du = f dt, on `logit_axis`
    scale: Numeric
    ends: Numeric  # y where the tables stop
    end_slopes: Numeric  # dy/ds there
    axis: Axis  # of z
    inverse: Numeric  # s on `axis`


class Profiles(NamedTuple):
    """Samples on `Transform.axis`. For noise σ, α = ratio / σ² - slope / 2."""

    ratio: Numeric  # f / g
    slope: Numeric  # g'
    ratio_dy: Numeric
    slope_dy: Numeric


class Tables(NamedTuple):
    """All that is tabulated of a model. It serves every strength of noise."""

    transform: Transform
    profiles: Profiles
    stiffness: Numeric  # NaN if traced parameters broke the assumptions


class _Model(NamedTuple):
    """What tables depend on."""

    section: Section
    span: float
    has_drift: bool

    @property
    def bounds(self) -> Bounds:
        return self.section.bounds

    def jets(self, u: Numeric) -> Jets:
        values = detached(self.section(u))
        zero = namespace(u).zeros_like(u)
        return values if self.has_drift else values._replace(f=zero, df=zero)


def tabulate(sde: ScalarSDE, *, has_drift: bool) -> Tables:
    """In float64 on the host for concrete parameters, else in the trace's own precision."""
    assert sde.section is not None
    model = _Model(sde.section, sde.unit, has_drift)
    if sde.is_known:
        return _on_host(model, working_dtype())
    tables = detached(_build(model, jax.numpy))
    is_valid = sde.vanishes[1] & (sde.vanishes[0] | (not has_drift))
    return tables._replace(stiffness=jax.numpy.where(is_valid, tables.stiffness, np.nan))


def roughness(sde: ScalarSDE) -> str:
    """Why f and g cannot be tabulated together, if so. Traced numbers are given typical values."""
    try:
        if sde.typical is not None:
            _on_host(_Model(sde.typical, sde.unit, True), working_dtype())
    except NotSmoothError as error:
        return str(error).rstrip(".")
    return ""


@functools.lru_cache(maxsize=8)
def _on_host(model: _Model, precision: np.dtype) -> Tables:
    with np.errstate(all="ignore"):
        return _build(model, np)


def _build(model: _Model, xp: Any) -> Tables:
    logit_axis = _trusted_axis(model, xp)
    logits, dlogit = logit_axis.nodes()
    u, du_ds, values = _evaluate(model, xp.asarray(logits))
    dy_ds = du_ds / values.g
    within, widths = piecewise.integrals(dy_ds * dlogit)
    # Summing outwards from the peak of g keeps the huge outer cells from swamping the rest.
    peak = xp.argmax(values.g[:, 0]) if is_finite(model.bounds) else CELLS // 2
    is_right = np.arange(CELLS) >= peak
    right = xp.cumsum(xp.where(is_right, widths, 0))
    left = xp.cumsum(xp.where(is_right, 0, widths)[::-1])[::-1]
    edges = xp.where(is_right, xp.roll(right, 1), -left)

    scale, ends = dy_ds[peak, 0], xp.stack([-left[0], right[-1]])
    axis = Axis(-xp.log1p(-ends[0] / scale), xp.log1p(ends[1] / scale))
    z, _ = axis.nodes()
    inverse = logit_axis.at(*_solve(edges, within, widths, xp.sign(z) * scale * xp.expm1(abs(z))))
    inverse_u, _, at = _evaluate(model, xp.asarray(inverse))
    ratio = at.f / at.g
    profiles = Profiles(ratio, at.dg, at.df - ratio * at.dg, at.g * at.ddg)

    if xp is np:
        _check_resolved(u, _matters(model, logits, values.g), [(dy_ds / dy_ds[:, :1], 1)])
        ratio_size, slope_size = abs(ratio).max(), abs(at.dg).max()
        sizes = ratio_size, slope_size, ratio_size * slope_size, slope_size**2
        _check_resolved(
            inverse_u,
            _matters(model, inverse, at.g),
            [(inverse, 1), *zip(profiles, sizes, strict=True)],
        )
        _check_between(model, u, values, _matters(model, logits, values.g))

    rate = values.f / du_ds
    steepness = abs((rate[:, -1] - rate[:, 0]) / (logits[:, -1] - logits[:, 0]))
    stiffness = abs(rate).max() + xp.where(abs(logits[:, 0]) < 8, steepness, 0).max()
    transform = Transform(
        span=np.float64(model.span),
        logit_axis=logit_axis,
        forward=piecewise.powers(edges[:, None] + within),
        rate=piecewise.powers(rate),
        scale=scale,
        ends=ends,
        end_slopes=xp.stack([dy_ds[0, 0], dy_ds[-1, -1]]),
        axis=axis,
        inverse=piecewise.powers(inverse),
    )
    return Tables(transform, profiles, xp.where((values.g > 0).all(), stiffness, np.nan))


def _evaluate(model: _Model, logits: Numeric) -> tuple[Numeric, Numeric, Jets]:
    """u, du/ds and the coefficients at the given logits."""
    xp = np if isinstance(logits, np.ndarray) else jax.numpy
    if not is_finite(model.bounds):
        origin, inward = anchor(model.bounds)
        if not finite_ends(model.bounds):
            u = model.span * xp.sinh(logits)
            return u, model.span * xp.cosh(logits), model.jets(u)
        u = origin + inward * model.span * xp.exp(inward * logits)
        return u, inward * (u - origin), model.jets(u)
    lower, upper = model.bounds
    gap = (upper - lower) / (1 + xp.exp(abs(logits)))
    u = xp.where(logits < 0, lower + gap, upper - gap)
    # From the rounded u, so that its rounding cancels against the zero of g.
    return u, (u - lower) * (upper - u) / (upper - lower), model.jets(u)


def _trusted_axis(model: _Model, xp: Any) -> Axis:
    """The logits between which g stands clear of rounding error."""
    is_bound = np.isfinite(model.bounds)
    first, last = np.where(is_bound, np.inf, 40) * [-1, 1]
    logits = xp.concatenate([xp.array([first]), xp.linspace(-40, 40, 8001), xp.array([last])])
    u, _, values = _evaluate(model, xp.asarray(logits))
    f, g = abs(xp.nan_to_num(values.f)), abs(xp.nan_to_num(values.g))
    eps, tiny, size = xp.finfo(u.dtype).eps, xp.finfo(u.dtype).tiny, _size(model, logits, g)
    residue = xp.maximum(f / (f.max() + tiny), g / size)[np.array([0, -1])] * is_bound
    side = (logits > 0).astype(int)
    bound = xp.asarray(np.where(is_bound, model.bounds, 0))[side]
    trusted = values.g > _MARGIN * xp.maximum(eps, residue[side]) * size
    trusted &= abs(u - bound) > _MARGIN * eps * abs(bound)
    return Axis(xp.where(trusted, logits, -1).min(), xp.where(trusted, logits, 1).max())


def _solve(edges: Numeric, within: Numeric, widths: Numeric, y: Numeric) -> tuple[Numeric, Numeric]:
    """The cell and offset at which the forward transform equals `y`, by Newton's method."""
    xp = namespace(edges, y)
    cell = xp.clip(xp.searchsorted(edges, y) - 1, 0, CELLS - 1)
    coefficients = piecewise.powers(within, len(piecewise.NODES))[:, cell]
    target = y - edges[cell]
    offset = 2 * target / widths[cell] - 1
    for _ in range(4):
        value, derivative = coefficients[-1], 0
        for coefficient in coefficients[-2::-1]:
            value, derivative = value * offset + coefficient, derivative * offset + value
        offset = xp.clip(offset - (value - target) / derivative, -1, 1)
    return cell, offset


def _size(model: _Model, logits: Numeric, g: Numeric) -> Numeric:
    """The largest g, far reaches of an infinite interval aside."""
    return namespace(g).where(is_finite(model.bounds) | (abs(logits) <= 1), g, 0).max()


def _matters(model: _Model, logits: np.ndarray, g: np.ndarray) -> np.ndarray:
    is_near = is_finite(model.bounds) | (abs(logits[:, 0]) < 16)
    return is_near & (g[:, 0] > 1e-6 * _size(model, logits, g))


def _check_resolved(
    u: np.ndarray, matters: np.ndarray, tables: list[tuple[np.ndarray, float]]
) -> None:
    for samples, size in tables:
        error = piecewise.error(samples)
        allowed = _TOLERANCE * max(size, np.ptp(samples[matters]))
        failed = (matters & (error > allowed)) | ~np.isfinite(error)
        if failed.any():
            _refuse_rough(u[failed][0, 0])


def _check_between(model: _Model, u: np.ndarray, values: Jets, matters: np.ndarray) -> None:
    """A feature that lies between two of the table's points leaves no mark on them."""
    u, f, g = (x[matters].ravel() for x in (u, values.f, values.g))
    functions = [model.section.g, *[model.section.f] * model.has_drift]
    points = np.concatenate([around(landmarks(OnHost.of(x), u[::6])) for x in functions])
    if (points := points[(points > u[0]) & (points < u[-1])]).size:
        true, ratios = model.jets(points), f / g
        failed = abs(np.interp(points, u, g) - true.g) > _BETWEEN * true.g
        failed |= abs(np.interp(points, u, ratios) - true.f / true.g) > _BETWEEN * abs(ratios).max()
        if failed.any():
            _refuse_rough(points[failed][0])


def _refuse_rough(u: float) -> NoReturn:
    raise NotSmoothError(
        f"drift or diffusion is not smooth, or changes too sharply to tabulate, near "
        f"u = {u:.4g}. The drift needs two continuous derivatives and the "
        "diffusion three: widen the feature, or run in float64, which resolves finer ones."
    )
