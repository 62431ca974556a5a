"""Intervals, whose ends may be infinite."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from . import checks

Bounds = tuple[float, float]


def checked_bounds(bounds: Any) -> Bounds:
    checks.require_concrete("bounds", bounds)
    pair = checks.real_array("bounds", bounds)
    if pair.shape != (2,) or np.isnan(pair).any():
        raise ValueError(f"bounds must be two numbers (a, b), finite or not, got {bounds!r}.")
    lower, upper = pair.tolist()
    if lower == upper:
        raise ValueError(f"bounds ({lower:g}, {upper:g}) are equal; give an interval with a < b.")
    if lower > upper:
        raise ValueError(
            f"bounds ({lower:g}, {upper:g}) are in the wrong order; "
            f"write the lower one first: ({upper:g}, {lower:g})."
        )
    return lower, upper


def finite_ends(bounds: Bounds) -> list[tuple[float, int]]:
    """Each finite bound, with the direction that points inward from it."""
    return [end for end in zip(bounds, (1, -1), strict=True) if math.isfinite(end[0])]


def is_finite(bounds: Bounds) -> bool:
    return len(finite_ends(bounds)) == 2


def anchor(bounds: Bounds) -> tuple[float, int]:
    """The bound from which distances are measured, and their sign. On the whole line it is 0."""
    return (*finite_ends(bounds), (0.0, 1))[0]


def extent(bounds: Bounds) -> float:
    """The width, or a distance that rounding at the finite bound does not swallow."""
    return bounds[1] - bounds[0] if is_finite(bounds) else max(abs(anchor(bounds)[0]), 1.0)


def middle(bounds: Bounds) -> float:
    origin, inward = anchor(bounds)
    return origin + inward * extent(bounds) / 2


def sample_points(bounds: Bounds, count: int = 8193) -> Float[np.ndarray, "points"]:
    """Increasing points that include the finite bounds, and thin out towards infinite ones."""
    if is_finite(bounds):
        return np.linspace(*bounds, count)
    origin, inward = anchor(bounds)
    reach = np.linspace(0 if finite_ends(bounds) else -21, 21, count)
    return np.sort(origin + inward * extent(bounds) * np.sinh(reach))
