"""The number M of Wright–Fisher lineages that are left after the time τ.

M <= m when a sum of exponentials with the rates λ(m + 1), λ(m + 2), ... is at most τ, where
λ(k) = k (k + θ - 1) / 2. That sum's Laplace transform is a ratio of gamma functions, and makes
sense for any real m. So P(M <= m) = Φ(z) defines a smooth function m(z), and M is m(Z) rounded
up. Here m(z) is found by inverting the transform, and fitted to working precision.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev
from scipy import special

Real = Float[np.ndarray, "*shape"]

# With more lineages and mutants than this, the transform cannot be inverted in float64.
_CROWD = 1e12
# No normal variate comes this close to `reach`.
_MARGIN = 0.03
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]


def reach(bits: int) -> float:
    """Just beyond the largest normal variate."""
    return 6.4 if bits == 32 else 9.2


def _stirling_tail(x: np.ndarray) -> np.ndarray:
    inverse = 1 / x
    return np.polyval(_STIRLING[::-1], inverse * inverse) * inverse


def _log_gamma_step(x: Real, step: np.ndarray) -> np.ndarray:
    """log Γ(x + step) - log Γ(x), without cancellation when x is large."""
    first_tail, log_x = _stirling_tail(np.maximum(x, 15)), np.log(x)
    x, first_tail, log_x, step = np.broadcast_arrays(x, first_tail, log_x, step)
    end, result = x + step, np.empty(step.shape, step.dtype)
    is_large = (x > 15) & (end.real > 15)
    result[~is_large] = special.loggamma(end[~is_large]) - special.gammaln(x[~is_large])
    x, step, end = x[is_large], step[is_large], end[is_large]
    leading = (end - 0.5) * special.log1p(step / x) + step * (log_x[is_large] - 1)
    result[is_large] = leading + (_stirling_tail(end) - first_tail[is_large])
    return result


def _exponent(s: np.ndarray, low: Real, high: Real, tau: Real) -> np.ndarray:
    """The log of exp(s τ) times the transform. `low` and `high` are m + 1 and m + θ, sorted."""
    eta = (high - low) / 2
    step = -2 * s / (eta + np.sqrt(eta**2 - 2 * s + 0j))
    return s * tau + _log_gamma_step(high, step) + _log_gamma_step(low, -step)


def _score(low: Real, gap: float, tau: Real, side: Real, points: int) -> Real:
    """z at m, from the lower tail where `side` is 1 and from the upper one where it is -1."""
    high = low + gap
    first_rate = low * high / 2

    def place(t: Real) -> Real:
        return np.where(side > 0, np.exp(t) / tau, -first_rate * special.expit(t))

    def height(s: Real) -> Real:
        return _exponent(s, low, high, tau).real - np.log(abs(s))

    # The saddle point, by golden section. Any line near it gives the same integral.
    left, right = np.full(low.shape, -45.0), np.full(low.shape, 30.0)
    kept = left + (3 - 5**0.5) / 2 * (right - left)
    least = height(place(kept))
    for _ in range(22):
        mirror = left + right - kept
        value = height(place(mirror))
        worse, kept = np.where(value < least, (kept, mirror), (mirror, kept))
        left, right = np.where(worse < kept, (worse, right), (left, worse))
        least = np.minimum(value, least)
    saddle = place(kept)
    nudge = 0.1 * np.minimum(abs(saddle), saddle + first_rate)
    top = height(saddle)
    width = nudge / np.sqrt(height(saddle + nudge) + height(saddle - nudge) - 2 * top)
    # A parabola that opens to the left, on which the integrand dies quickly.
    h, bend = (width * 13 / points)[..., None], 0.25 / (saddle + first_rate)[..., None]
    y = h * (np.arange(points) + 0.5)
    s = saddle[..., None] + 1j * y - bend * y**2
    exponent = _exponent(s, low[..., None], high[..., None], tau[..., None]) - top[..., None]
    integral = (np.exp(exponent) / s * (1 + 2j * bend * y) * h).real.sum(axis=-1) / np.pi
    return side * special.ndtri_exp(np.minimum(top + np.log(side * integral), -1e-3))


def quantiles(z: Real, tau: Real, theta: float, bits: int) -> Real:
    """m(z) + min(θ, 1), which is positive."""
    z, tau = np.broadcast_arrays(z, tau)
    side, gap = np.where(z < 0, 1.0, -1.0), abs(theta - 1)
    points, tolerance = (34, 1e-4) if bits == 32 else (90, 1e-9)
    guess, slope = _first_guess(z, tau, gap)
    now, error = guess, np.zeros(z.shape)
    # Brackets keep the secant method safe where the guess is poor.
    below, above, step = np.full(z.shape, -np.inf), np.full(z.shape, np.inf), np.zeros(z.shape)
    is_open = np.ones(z.shape, bool)
    for _ in range(60):
        before, error = error, np.zeros(z.shape)
        with np.errstate(all="ignore"):
            found = _score(np.exp(now[is_open]), gap, tau[is_open], side[is_open], points)
            error[is_open] = found - z[is_open]
            slope = np.where(step * (error - before) > 0, (error - before) / step, slope)
        below, above = np.where(error < 0, now, below), np.where(error > 0, now, above)
        target = now + np.clip(-error / slope, -8, 8)
        is_bracketed = (below <= target) & (target <= above)
        with np.errstate(invalid="ignore"):
            step = np.where(is_bracketed, target, (below + above) / 2) - now
        now = now + step
        is_open &= (abs(error) > np.maximum(tolerance, 3e-14 * np.exp(0.75 * now))) & (
            abs(step) > 1e-12
        )
        if not is_open.any():
            if np.isfinite(now).all():
                return np.exp(now)
            break
    raise RuntimeError(f"the law of the lineages could not be computed for θ = {theta:g}.")


def _first_guess(z: Real, tau: Real, gap: float) -> tuple[Real, Real]:
    """log m(z) and dz / d log m, from a gamma law with about the sum's mean and variance."""
    typical = 2 / tau / special.exprel(np.minimum(gap * tau / 2, 500))
    left, right = np.where(typical > 200, np.log(typical / 4), -60), np.full(z.shape, 40.0)

    def gamma_score(mean: Real, variance: Real) -> Real:
        shape, scaled = mean**2 / variance, tau * mean / variance
        tail = np.where(z < 0, special.gammainc(shape, scaled), special.gammaincc(shape, scaled))
        return np.where(z < 0, 1, -1) * special.ndtri(np.clip(tail, 1e-300, 1 - 1e-16))

    def score(log_low: Real) -> Real:
        low = np.exp(log_low)
        first, rest = 2 / (low * (low + gap)), low + 0.5
        mean = 2 * np.log1p((gap + 1e-9) / rest) / (gap + 1e-9)
        variance = 4 / (rest * (rest + gap) * (3 * rest + gap))
        # A slow first term would hide how unlikely it is that the others finish in time.
        return np.minimum(
            gamma_score(mean + first, variance + first**2), gamma_score(mean, variance)
        )

    for _ in range(40):
        middle = (left + right) / 2
        is_low = score(middle) < z
        left, right = np.where(is_low, middle, left), np.where(is_low, right, middle)
    nudge = 1e-3 / np.sqrt(1 + np.exp(left))
    return left, np.maximum((score(left + nudge) - score(left - nudge)) / (2 * nudge), 1e-2)


def _fitted(values: Real, axis: int) -> Real:
    """Chebyshev coefficients along `axis`, from values at Chebyshev points."""
    count = values.shape[axis]
    inverse = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count), count - 1))
    return np.moveaxis(np.tensordot(inverse, values, (1, axis)), 0, axis)


def _least_score(tau: Real, theta: float, bits: int) -> Real:
    """The z up to which M is in its lowest state: 1 without mutation, and 0 with it."""
    low, gap = np.full(tau.shape, min(theta, 1) or 1.0), abs(theta - 1)
    with np.errstate(all="ignore"):
        lower, upper = (_score(low, gap, tau, np.full(tau.shape, side), 90) for side in (1.0, -1.0))
    return np.where(lower < 0, lower, upper)


def _rows(start: Real, tau: Real, theta: float, bits: int, terms: int) -> Real:
    """`start`, and then m as a Chebyshev series in z from there to the reach."""
    z = start + (reach(bits) - start) * (1 + chebyshev.chebpts1(terms))[:, None] / 2
    values = quantiles(z, tau, theta, bits) - min(theta, 1)
    return np.vstack([start, _fitted(values, 0)])


@functools.lru_cache(maxsize=64)
def series(tau: float, theta: float, bits: int) -> Float[np.ndarray, "rows"]:
    """For one time: the z below which M is in its lowest state, and the series above it."""
    if max(1 / tau, theta) > _CROWD:
        return _crowded(tau, theta, bits)
    time, last = np.array([tau]), reach(bits) - _MARGIN
    # With so many lineages left the lowest state is out of reach, and its score is all rounding.
    is_far = tau * special.exprel(min(theta * tau / 2, 500)) < 5e-3
    start = np.full(1, -np.inf) if is_far else _least_score(time, theta, bits)
    start = np.clip(np.nan_to_num(start, nan=-np.inf), -reach(bits), last)
    return _rows(start, time, theta, bits, _terms(bits))[:, 0]


def _crowded(tau: float, theta: float, bits: int) -> Real:
    """Griffiths's normal limit, off by about one lineage of the 1e12 that share a draw."""
    beta = min((theta - 1) * tau / 2, 300)
    eta = 1 / special.exprel(beta)
    ratio = (
        (eta + beta) * (2 * eta + beta - 2 * eta * (eta + beta)) / beta**2 if beta > 1e-4 else 1 / 3
    )
    rows = np.zeros(1 + _terms(bits))
    rows[:3] = -reach(bits), 2 * eta / tau, reach(bits) * (2 * eta / tau * ratio) ** 0.5
    return rows


def _terms(bits: int) -> int:
    return 48 if bits == 32 else 160


class NeutralTable(NamedTuple):
    """The rows of `series` for θ = 0, with m times τ, as series in two pieces of time.

    Up to `knee` a single lineage is out of reach, and the variable is √τ. From there it is log τ,
    up to `longest`, beyond which a second lineage is out of reach.
    """

    knee: float
    longest: float
    short: Float[np.ndarray, "rows terms"]
    long: Float[np.ndarray, "rows terms"]


@functools.cache
def neutral_table(bits: int) -> NeutralTable:
    times = np.geomspace(0.08, 50, 60)
    scores = _least_score(times, 0, bits)
    knee, longest = np.interp([-reach(bits), reach(bits) - _MARGIN], scores, times).tolist()
    terms = 18 if bits == 32 else 48
    shares = (1 + chebyshev.chebpts1(terms)) / 2
    short, long = knee * shares**2, knee * (longest / knee) ** shares
    pieces = (np.full(terms, -reach(bits)), short), (_least_score(long, 0, bits), long)
    tables = [_rows(start, tau, 0, bits, terms) for start, tau in pieces]
    for table, tau in zip(tables, (short, long), strict=True):
        table[1:] *= tau
    return NeutralTable(knee, longest, *(_fitted(table, 1) for table in tables))
