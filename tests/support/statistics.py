"""Comparisons in standard errors."""

import jax
import numpy as np

import jaxlte as lte

# Two-sided, a correct result fails one comparison in 150,000.
TOLERANCE = 4.5
# One size for all scalar tests, so that they share a compilation.
DRAWS = 250_000


def draw(model, x0, t, key, repeats=1):
    starts = np.full(DRAWS, x0)
    parts = [lte.sample_sde(model, starts, t, key=k) for k in jax.random.split(key, repeats)]
    return np.concatenate(parts).astype(np.float64)


def moment_score(draws, bounds, moments):
    """The worst of four moments, in standard errors taken from the true law."""
    s = (2 * draws - sum(bounds)) / (bounds[1] - bounds[0])
    return max(
        abs(np.mean(s**k) - moments[k - 1])
        / np.sqrt((moments[2 * k - 1] - moments[k - 1] ** 2) / len(s))
        for k in range(1, 5)
    )


def assert_within_error(estimate, stderr, truth, rounding=0.0):
    excess = np.abs(np.asarray(estimate) - truth) - rounding
    assert np.all(excess <= TOLERANCE * np.asarray(stderr)), (estimate, stderr, truth)
