"""The weight c of the second pass in u + B (u + c B u), where B is dt div(D grad).

A step multiplies the wave k by m = 1 - s + c s², with s = 4ρ sin²(k/2) and ρ = D dt / dx². White
noise gets the right variance at the grid's scale if the mean over k of

    ρ (1 + m²) / (2 (1 - m²)) - 1 / (8 sin²(k/2))  =  ρ/2 [c / (1 - c s) + 1 / (1 + m) - 1]

is zero. Of its two roots we take the one that tends to 1/2 with ρ. They meet just below ρ = 0.4.
"""

import functools

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from .._core.tracing import Numeric

LARGEST_RATIO = 3 / 8
_WAVES = 4 * np.sin((np.arange(64) + 0.5) * np.pi / 128) ** 2


def _root(ratios: np.ndarray) -> np.ndarray:
    """By Newton's method, which comes down to it steadily since the mean is convex in c."""
    s, c = ratios[:, None] * _WAVES, np.full((len(ratios), 1), 0.5)
    for _ in range(20):
        slow, fast = 1 / (1 - c * s), 1 / (2 - s + c * s**2)
        excess, slope = c * slow + fast - 1, slow**2 - (s * fast) ** 2
        c = c - (excess.mean(axis=1) / slope.mean(axis=1))[:, None]
    return c[:, 0]


@functools.cache
def _series() -> list[Numeric]:
    """In √(0.4 - ρ), in which c is smooth. It is good to 1e-8."""
    span = (0.4 - LARGEST_RATIO) ** 0.5, 0.4**0.5
    fit = Chebyshev.interpolate(lambda x: _root(0.4 - x**2), 14, span)
    return fit.convert(kind=Polynomial, domain=span).coef.tolist()


def second_weight(ratio: Numeric) -> Numeric:
    """c, for ratios up to `LARGEST_RATIO`. They may be traced."""
    low, high = (0.4 - LARGEST_RATIO) ** 0.5, 0.4**0.5
    x = ((0.4 - ratio) ** 0.5 * 2 - low - high) / (high - low)
    return functools.reduce(lambda total, term: total * x + term, _series()[::-1])
