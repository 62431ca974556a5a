"""Which classical noise a g is. It is read from values, so the spelling does not matter."""

import enum

import numpy as np

from .._core.bounds import Bounds, anchor, extent, finite_ends, is_finite, sample_points
from .._core.tracing import Numeric, namespace
from .._expression.landmarks import around, landmarks
from .._expression.on_numpy import OnHost
from .._expression.staging import Staged


class NoiseKind(enum.StrEnum):
    """The families of g, each of which has a noise law of its own."""

    ADDITIVE = "additive"
    LINEAR = "linear"
    SQUARE_ROOT = "square-root"
    WRIGHT_FISHER = "wright-fisher"
    QUADRATIC = "quadratic"
    TABULATED = "tabulated"

    @property
    def reaches_bounds(self) -> bool:
        return self in (NoiseKind.SQUARE_ROOT, NoiseKind.WRIGHT_FISHER)

    def shape(self, u: Numeric, bounds: Bounds) -> Numeric:
        """The g of this kind, up to a constant factor."""
        origin, inward = anchor(bounds)
        distance = inward * (u - origin)
        match self:
            case NoiseKind.ADDITIVE:
                return namespace(u).ones_like(u)
            case NoiseKind.LINEAR:
                return distance
            case NoiseKind.SQUARE_ROOT:
                return distance**0.5
            case NoiseKind.WRIGHT_FISHER:
                return (distance * (bounds[1] - u)) ** 0.5
        return distance * (bounds[1] - u) * (2 / extent(bounds))


# By the number of finite bounds.
_CANDIDATES = (
    (NoiseKind.ADDITIVE,),
    (NoiseKind.LINEAR, NoiseKind.SQUARE_ROOT),
    (NoiseKind.WRIGHT_FISHER,),
)
_ROUNDING = 256 * float(np.finfo(np.float64).eps)


def classical_kind(g: Staged, bounds: Bounds, scale: float) -> NoiseKind | None:
    """The kind that `g` equals to float64 rounding, from far below `scale` to far above it."""
    ends, size, origin = finite_ends(bounds), extent(bounds), anchor(bounds)[0]
    nearest = 1e-30 * min(size, 1e12 * scale)
    near = [end + inward * np.geomspace(nearest, 1e-2 * size, 2000) for end, inward in ends]
    near += [] if ends else [sign * np.geomspace(nearest, 1e-2, 2000) for sign in (1, -1)]
    spread = sample_points(bounds)
    far = [] if is_finite(bounds) else origin + (spread[::2] - origin) * max(1e-4 * scale / size, 1)
    u, function = np.unique(np.concatenate([spread, far, *near])), OnHost.of(g)
    marks = around(landmarks(function, u))
    u = np.append(u, marks[(np.abs(marks - origin) >= nearest) & (marks > u[0]) & (marks < u[-1])])
    with np.errstate(all="ignore"):
        (values,) = function(u)
        for kind in _CANDIDATES[len(ends)]:
            # Compared as polynomials, whose rounding is known.
            power = 2 if kind.reaches_bounds else 1
            ours, theirs = kind.shape(u, bounds) ** power, np.sign(values) * abs(values) ** power
            terms = (abs(u) + max((abs(end) for end, _ in ends), default=0)) ** len(ends)
            best = np.nanargmax(ours / terms)
            factor, allowed = (
                theirs[best] / ours[best],
                _ROUNDING * (terms + ours * terms[best] / ours[best]),
            )
            # On a bound, rounding may put a negative number under the root.
            theirs = np.where(np.isnan(theirs) & (ours <= allowed), 0, theirs)
            if factor != 0 and (abs(theirs / factor - ours) <= allowed).all():
                return kind
    return None
