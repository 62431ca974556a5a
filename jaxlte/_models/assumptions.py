"""Checks that f and g meet the method's assumptions, with explanations in plain words.

No check has a unit. A value is zero if it is rounding beside the terms that made it, and an order
of vanishing is read as close to the bound as rounding allows.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._core.bounds import Bounds, anchor, extent, finite_ends, is_finite
from .._expression.landmarks import is_undefined
from .._expression.on_numpy import OnHost
from .noise_kinds import NoiseKind, classical_kind
from .section import Jets, Section

Samples = Float[np.ndarray, "points"]

# The most, as a share of its terms, by which a value on a bound may miss zero. It allows for
# float32, and for a π typed to seven digits.
ZERO = 1e-6
# Orders of vanishing are read off between two distances from a bound, so they are not exact.
_ORDER_SLACK = 0.02
# A sample is trusted to four digits if it is above this share of its terms.
_CLEAR = 1e4 * float(np.finfo(np.float64).eps)
_NEAREST, _FARTHEST = 1e-60, 1e60
# The tables of a noise reach to so many times the size of u.
_TABULATED = 1e17


class End(NamedTuple):
    """What the drift does on one finite bound."""

    bound: float
    inward: int  # the sign of a move into the interval
    push: float  # the drift in that direction; exactly 0 if it vanishes up to rounding
    is_singular: bool  # the drift is NaN there, as u log u is, and `push` is its limit
    forgiven: float = 0.0  # the strongest outward drift that counts as zero in this problem


class Findings(NamedTuple):
    """What the samples of a valid model show. Of a drift that varies they show nothing."""

    kind: NoiseKind | None  # if g is one of the classical ones
    ends: tuple[End, ...]
    obstacle: str  # why the paper's sampler cannot take this drift, if so
    u: Samples
    values: Jets


class Approach(NamedTuple):
    """One function on a bound, and at increasing distances from it."""

    value: float  # on the bound, or its limit there
    terms: float
    distances: Samples
    changes: Samples  # from `value`; 0 where rounding hides them

    @classmethod
    def of(cls, distances: Samples, values: Samples, terms: Samples) -> "Approach":
        value, size = values[0], terms[0]
        if np.isnan(value):
            clear = cls(0.0, 0.0, distances, np.where(_is_clear(values, terms), values, 0))
            is_zero = not clear.order <= _ORDER_SLACK
            value, size = 0.0 if is_zero else clear.nearest, 0.0
        changes = np.where(_is_clear(values - value, terms), values - value, 0)
        return cls(float(value), float(size), distances, np.where(distances > 0, changes, 0))

    @property
    def nearest(self) -> float:
        return float(next(iter(self.changes[self.changes != 0]), 0))

    @property
    def order(self) -> float:
        """The power of the distance with which the change starts; NaN if there is none."""
        distances, sizes = self.distances[self.changes != 0], abs(self.changes[self.changes != 0])
        if len(distances) < 2:
            return np.nan
        far = min(np.searchsorted(distances, 2 * distances[0]), len(distances) - 1)
        return float(np.log(sizes[far] / sizes[0]) / np.log(distances[far] / distances[0]))


def _is_clear(values: Samples, terms: Samples) -> Bool[np.ndarray, "points"]:
    return np.isfinite(values) & (abs(values) > _CLEAR * terms + 1e-280)


def _points(bounds: Bounds) -> Samples:
    """Increasing points that include the finite bounds, and cover every scale of distance."""
    if is_finite(bounds):
        near = extent(bounds) * np.geomspace(_NEAREST, 1e-2, 4000)
        return np.unique([*np.linspace(*bounds, 8193), *(bounds[0] + near), *(bounds[1] - near)])
    origin, inward = anchor(bounds)
    signs = np.array([inward] if finite_ends(bounds) else [-1, 1])
    distances = np.geomspace(_NEAREST, _FARTHEST, 16_382 // len(signs))
    return np.unique(np.append(origin + np.outer(signs, distances), origin))


@functools.lru_cache(maxsize=16)
@np.errstate(all="ignore")
def examine(section: Section, scale: float) -> Findings:
    """Refuse a model that is invalid. `scale` is the size of u, at which g's law must hold."""
    bounds, u = section.bounds, _points(section.bounds)
    values, has_drift = section(u), not section.inputs
    if has_drift and (is_finite(bounds) or not np.isfinite(values.f).any()):
        _check_finite("drift", bounds, u, values.f, values.f_terms)
    kind = classical_kind(section.g, bounds, scale)
    if kind is None:
        _check_defined(section, u[abs(u - anchor(bounds)[0]) < _TABULATED * scale])
        _check_finite("diffusion", bounds, u, values.g, values.g_terms)
    approaches = [approach(u, values, *end) for end in finite_ends(bounds)]
    if kind is None:
        _check_diffusion_at_bounds(section, u, values, [g for _, g in approaches])
        _check_growth(u, values.g, bounds)
    if kind is None or np.nanmax(values.g) <= 0:
        _check_diffusion_inside(section, u, values)
    ends, obstacles = [], []
    for (bound, inward), (f, g) in zip(finite_ends(bounds), approaches, strict=True):
        if kind is None:
            _check_diffusion_order(g, bound)
        is_singular = bool(np.isnan(values.f[0 if inward > 0 else -1]))
        if has_drift:
            size = np.nanmax(abs(values.f[abs(u - bound) <= extent(bounds)]), initial=0)
            size = size if is_finite(bounds) else max(size, f.terms)
            push = checked_push(f, bound, inward, section.precision_at(bound), size)
            _check_lipschitz(f, bound, inward, push)
            obstacles.append(obstacle(f, g, bound, push, extent(bounds)))
        ends.append(End(bound, inward, push if has_drift else np.nan, is_singular and has_drift))
    return Findings(kind, tuple(ends), next(filter(None, obstacles), ""), u, values)


@np.errstate(all="ignore")
def approach(u: Samples, values: Jets, bound: float, inward: int) -> tuple[Approach, Approach]:
    """That of f and that of g."""
    distances, near = inward * (u[::inward] - bound), Jets(*(x[::inward] for x in values))
    return Approach.of(distances, near.f, near.f_terms), Approach.of(
        distances, near.g, near.g_terms
    )


def refuse_not_finite(name: str, u: float) -> None:
    raise ValueError(
        f"{name} is not finite at u = {u:.6g}; it must be defined on the whole interval. "
        "Change it, or narrow the bounds."
    )


def _check_defined(section: Section, u: Samples) -> None:
    """Towards an infinite bound g may overflow, but not end, as a root does below 0."""
    is_bad = is_undefined(function := OnHost.of(section.g), u)
    for bound, inward in zip(section.bounds, (1, -1), strict=True):
        if np.isinf(bound) and is_bad[::inward][0] and not is_bad.all():
            points = u[::inward]
            for _ in range(4):
                first = is_undefined(function, points).argmin()
                points = np.linspace(points[first - 1], points[first], 257)
            edge = points[-1].round(50) + 0
            raise ValueError(
                f"diffusion is not defined {'below' if inward > 0 else 'above'} u = {edge:.6g}, "
                f"but the bounds go on to {bound:g}. Make that point the bound, or change it."
            )


def _check_finite(name: str, bounds: Bounds, u: Samples, values: Samples, terms: Samples) -> None:
    bad, finite = ~np.isfinite(values), np.flatnonzero(np.isfinite(values))
    for bound, inward in zip(bounds, (1, -1), strict=True) if finite.size else ():
        first, tail = finite[::inward][0], bad[::inward]
        count = first if inward > 0 else len(u) - 1 - first
        # Far out it may overflow, and on a bound or within rounding of it, it may be 0 / 0.
        is_removable = np.isnan(values[::inward][0]) and (
            count == 1 or not _is_clear(values, terms)[first]
        )
        if np.isinf(bound) or is_removable:
            tail[:count] = False
    if bad.any():
        refuse_not_finite(name, u[bad][0])


def _check_diffusion_at_bounds(
    section: Section, u: Samples, values: Jets, ends: list[Approach]
) -> None:
    if not np.nan_to_num(values.g).any():
        raise ValueError(
            "diffusion is zero everywhere; for a deterministic run keep a diffusion such as "
            "(u - a)*(b - u) and set noise=0."
        )
    for (bound, _), g in zip(finite_ends(section.bounds), ends, strict=True):
        size = np.nanmax(abs(values.g[abs(u - bound) <= 4 * extent(section.bounds)]), initial=0)
        check_diffusion_vanishes(g, bound, section.precision, size)


def check_diffusion_vanishes(g: Approach, bound: float, precision: float, size: float) -> None:
    if abs(g.value) > max(8 * precision * g.terms, ZERO * size):
        raise ValueError(
            f"diffusion does not vanish at the bound u = {bound:g}, where it is {g.value:.3g}. "
            "Such noise, like additive noise, pushes paths out of the interval. "
            "Move the bounds to its zeros or to infinity, or let it vanish at each finite bound, "
            "as (u - a)*(b - u) and its square root do."
        )


def _check_growth(u: Samples, g: Samples, bounds: Bounds) -> None:
    is_usable = np.isfinite(g) & (u != anchor(bounds)[0])
    for bound, outward in zip(bounds, (-1, 1), strict=True):
        distances = (outward * (u[is_usable] - anchor(bounds)[0]))[::outward]
        if np.isinf(bound) and distances[-1] > 0:
            # Over wide windows, so that a ratio that merely swings is not taken to grow.
            ratios = abs(g[is_usable][::outward] / distances)
            earlier = ratios[(distances > 0) & (distances < distances[-1] / 1e4)][-1000:]
            if ratios[-1] > 1.05 * earlier.max(initial=0):
                raise ValueError(
                    f"diffusion grows faster than linearly towards {bound:g}, where no exact law "
                    "is known. Let it saturate, or make that bound finite."
                )


def _check_diffusion_inside(section: Section, u: Samples, values: Jets) -> None:
    # Tails that are merely lost in rounding, next to a bound or far out, are not zeros inside.
    is_clear = _is_clear(
        values.g, values.g_terms * (section.precision / np.finfo(float).eps) ** 0.8
    )
    for _, inward in finite_ends(section.bounds):
        is_clear &= abs(values.g) > 2 * abs(np.nan_to_num(values.g[::inward][0]))
    g, dg, clear = values.g, values.dg, np.flatnonzero(is_clear)
    if not (g[clear] > 0).any():
        raise ValueError(
            "diffusion is negative inside the bounds; it must be positive. "
            "Flip its sign, which leaves the law unchanged."
        )
    inside = np.arange(clear[0], clear[-1] + 1)
    zeros = u[inside[1:][np.sign(g[inside[1:]]) * np.sign(g[inside[:-1]]) <= 0]]
    # A zero that g only touches hides between samples: follow each dip to its bottom.
    dips = inside[:-1][(dg[inside[:-1]] < 0) & (dg[inside[1:]] >= 0)]
    if dips.size and not zeros.size:
        left, right = u[dips], u[dips + 1]
        for _ in range(40):
            middle = (left + right) / 2
            falling = section(middle).dg < 0
            left, right = np.where(falling, middle, left), np.where(falling, right, middle)
        bottom = section(left)
        rounding = 8 * np.finfo(float).eps * bottom.g_terms
        zeros = left[bottom.g <= np.maximum(rounding, 1e-9 * np.maximum(g[dips], g[dips + 1]))]
    if zeros.size:
        raise ValueError(
            f"diffusion has a zero inside the bounds, near u = {zeros[0]:.3g}; it must be "
            "strictly positive there. Use that point as a bound, or change the diffusion."
        )


def checked_push(f: Approach, bound: float, inward: int, precision: float, size: float) -> float:
    """The drift into the interval, or 0 if it is negligible. `size` is that of f where u goes."""
    push = inward * f.value
    if np.isinf(push):
        refuse_not_finite("drift", bound)
    if abs(push) <= 8 * precision * f.terms:
        return 0.0
    if push < -ZERO * size:
        refuse_outward(bound, f.value)
    # A faint inflow matters only where the bound repels, since it then starts the growth.
    is_faint = push <= ZERO * min(f.terms, size) and inward * f.nearest < 0
    return 0.0 if push < 0 or is_faint else push


def refuse_outward(bound: float, value: float, place: str = "") -> None:
    raise ValueError(
        f"drift pushes paths out through the bound u = {bound:g}{place}, where it is "
        f"{value:.3g}. It must be zero there or point inward; change it, or move the bound."
    )


def _check_lipschitz(f: Approach, bound: float, inward: int, push: float) -> None:
    """A pull towards the bound that fades more slowly than the distance would carry paths there."""
    if not push and inward * f.nearest < 0 and f.order < 1 - _ORDER_SLACK:
        raise ValueError(
            f"drift is infinitely steep at the bound u = {bound:g}, and pulls paths onto it. "
            "It must be Lipschitz: let it vanish at least linearly there."
        )


def _check_diffusion_order(g: Approach, bound: float) -> None:
    if g.order < 1 - _ORDER_SLACK:
        raise ValueError(
            f"diffusion vanishes too slowly at the bound u = {bound:g}, like the distance to the "
            f"power {round(g.order, 2) + 0:.2g}. Such noise has an exact law only if it is a "
            "constant times sqrt(u - a) on a half-line, or sqrt((u - a)*(b - u)) (Wright-Fisher). "
            "Use one of those, or a diffusion that vanishes at least linearly. In a Coupled model, "
            "sqrt(b u) dW1 + sqrt(c) u dW2 has the law of sqrt(b u + c u^2) dW."
        )


def obstacle(f: Approach, g: Approach, bound: float, push: float, width: float) -> str:
    if push:
        return f"the drift does not vanish at the bound u = {bound:g}, where it is {f.value:.3g}"
    both = (f.changes != 0) & (g.changes != 0)
    distances, ratios = f.distances[both], abs(f.changes[both] / g.changes[both])
    if len(distances) < 2:
        return ""
    # The sampler's tables stop near 1e-14 of the width, and hold f / g fixed from there.
    far = np.searchsorted(distances, max(min(1e3 * distances[0], 1e-4 * width), 1e-13 * width))
    if ratios[0] > 1.01 * ratios[min(far, len(ratios) - 1)]:
        return (
            f"the drift vanishes more slowly than the diffusion at the bound u = {bound:g} (order "
            f"{f.order:.2g} against {g.order:.2g}), so f/g is unbounded"
        )
    return ""
