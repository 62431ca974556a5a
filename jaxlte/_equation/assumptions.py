"""Checks that f and g meet the method's assumptions, with explanations in plain words."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._core import checks
from .._core.tracing import working_dtype
from .coefficients import Coefficient, Jets

Samples = Float[np.ndarray, "points"]
Evaluate = Callable[[np.ndarray], Jets]

# A value at a bound counts as zero below this share of the function's size. It allows for
# bounds and parameters that went through float32.
ZERO = 1e-6
# Orders of vanishing are read off between two distances from a bound, so they are not exact.
_ORDER_SLACK = 0.02


def checked_bounds(bounds: Any) -> tuple[float, float]:
    checks.require_concrete("bounds", bounds)
    pair = checks.real_array("bounds", bounds)
    if pair.shape != (2,) or not np.isfinite(pair).all():
        raise ValueError(f"bounds must be two finite numbers (a, b), got {bounds!r}.")
    lower, upper = pair.tolist()
    if lower == upper:
        raise ValueError(f"bounds ({lower:g}, {upper:g}) are equal; give an interval with a < b.")
    if lower > upper:
        raise ValueError(
            f"bounds ({lower:g}, {upper:g}) are in the wrong order; "
            f"write the lower one first: ({upper:g}, {lower:g})."
        )
    return lower, upper


def check_traceable(name: str, coefficient: Coefficient, params: PyTree) -> None:
    try:
        like = jax.ShapeDtypeStruct((), working_dtype())
        result = jax.eval_shape(lambda p, u: coefficient(p, u), params, like)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"{name} cannot be traced by JAX: it seems to use NumPy, math or a Python `if` on u. "
            "Use jax.numpy functions (jnp.sin, jnp.where), or give a formula as text."
        ) from error
    except (TypeError, KeyError) as error:
        call = f"{name}(u)" if params is None else f"{name}(u, params)"
        raise ValueError(
            f"calling {call} failed with {error!r}. It must take (u, params) if params is given, "
            "and u alone otherwise."
        ) from error
    if result.shape != ():
        raise ValueError(f"{name} must return one number for each u, got shape {result.shape}.")


def check_assumptions(evaluate: Evaluate, bounds: tuple[float, float]) -> None:
    u = np.linspace(*bounds, 8193)
    values = evaluate(u)
    f, g = values.f.copy(), values.g.copy()
    # A removable singularity on a bound, as in sin(u)**2 / u, is judged from next to it.
    nearby = evaluate(np.array(bounds) + np.array([1e-12, -1e-12]) * (bounds[1] - bounds[0]))
    for name, samples, limits in (("drift", f, nearby.f), ("diffusion", g, nearby.g)):
        samples[[0, -1]] = np.where(np.isnan(samples[[0, -1]]), limits, samples[[0, -1]])
        if not np.isfinite(samples).all():
            raise ValueError(
                f"{name} is not finite at u = {u[~np.isfinite(samples)][0]:.6g}; it must be "
                "smooth on the whole interval. Change it, or narrow the bounds."
            )
    _check_diffusion_at_bounds(u, g)
    _check_diffusion_inside(evaluate, u, g, values.dg)
    for end, inward in ((0, 1), (-1, -1)):
        _check_drift_at_bound(u[end], inward, f[end], np.abs(f).max())
        _check_orders(evaluate, u[end], inward * (bounds[1] - bounds[0]), np.abs(f).max(), g.max())


def _check_diffusion_at_bounds(u: Samples, g: Samples) -> None:
    if not g.any():
        raise ValueError(
            "diffusion is zero everywhere; for a deterministic run keep a diffusion such as "
            "(u - a)*(b - u) and set noise=0."
        )
    for end in (0, -1):
        if abs(g[end]) > ZERO * np.abs(g).max():
            raise ValueError(
                f"diffusion does not vanish at the bound u = {u[end]:g}, where it is {g[end]:.3g}. "
                "Such noise, like additive noise, pushes paths out of the interval. "
                "Multiply it by (u - a)*(b - u), or move the bounds to its zeros."
            )


def _check_diffusion_inside(evaluate: Evaluate, u: Samples, g: Samples, dg: Samples) -> None:
    size = np.abs(g).max()
    if g.max() <= ZERO * size:
        raise ValueError(
            "diffusion is negative inside the bounds; it must be positive. "
            "Flip its sign, which leaves the law unchanged."
        )
    # Tails that merely underflow next to a bound are not zeros inside.
    first, last = np.flatnonzero(np.abs(g) > 1e-12 * size)[[0, -1]]
    inside = np.arange(first, last + 1)
    zeros = u[inside[1:][g[inside[1:]] * g[inside[:-1]] <= 0]]
    # A zero that g only touches hides between samples: follow each dip to its bottom.
    dips = inside[:-1][(dg[inside[:-1]] < 0) & (dg[inside[1:]] >= 0)]
    if dips.size and not zeros.size:
        left, right = u[dips], u[dips + 1]
        for _ in range(40):
            middle = (left + right) / 2
            falling = evaluate(middle).dg < 0
            left, right = np.where(falling, middle, left), np.where(falling, right, middle)
        zeros = left[evaluate(left).g <= 1e-12 * size]
    if zeros.size:
        raise ValueError(
            f"diffusion has a zero inside the bounds, near u = {round(zeros[0], 3) + 0:g}; it must "
            "be strictly positive there. Use that point as a bound, or change the diffusion."
        )


def _check_drift_at_bound(bound: float, inward: int, value: float, size: float) -> None:
    if abs(value) <= ZERO * size:
        return
    effect = (
        "pushes paths out through the bound"
        if value * inward < 0
        else "vanishes more slowly than the diffusion, in fact not at all, at the bound"
    )
    raise ValueError(
        f"drift {effect} u = {bound:g}, where it is {value:.3g}. It must be zero there: "
        "write it as the diffusion times a bounded function, or move the bounds to its zeros."
    )


def _check_orders(
    evaluate: Evaluate, bound: float, span: float, f_size: float, g_size: float
) -> None:
    """Compare how fast f and g vanish, as near the bound as rounding lets g be trusted."""
    values = evaluate(bound + span * np.append(2.0 ** -np.arange(2, 30), 0))
    f_left, g_left = np.abs(np.nan_to_num([values.f[-1], values.g[-1]]))
    trusted = np.flatnonzero(values.g[:-1] > max(1e-11 * g_size, 1e3 * g_left))
    if trusted.size < 2:
        return
    far, near = trusted[-2:]
    g_order = np.log2(values.g[far] / values.g[near])
    if g_order < 1 - _ORDER_SLACK:
        raise ValueError(
            f"diffusion vanishes too slowly at the bound u = {bound:g}, like the distance to the "
            f"power {g_order:.2g}. With such noise, as with sqrt(u*(1-u)) (Wright-Fisher), paths "
            "reach the bound and the method does not apply. Use a diffusion that vanishes at "
            "least linearly, such as (u - a)*(b - u)."
        )
    f_far, f_near = np.abs(values.f[[far, near]])
    if min(f_far, f_near) <= max(1e-12 * f_size, 1e3 * f_left):
        return
    f_order = np.log2(f_far / f_near)
    ratio = np.abs(values.f[trusted] / values.g[trusted])
    if f_order < g_order - _ORDER_SLACK and ratio[-1] == ratio.max() > 1.5 * np.median(ratio):
        raise ValueError(
            f"drift vanishes more slowly than the diffusion at the bound u = {bound:g} (order "
            f"{f_order:.2g} against {g_order:.2g}), so f/g is unbounded. Give the drift a zero of "
            "at least the diffusion's order there."
        )
