"""Draws against their true law, in standard errors."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy import linalg

from .._calls.sde import sample_sde
from .._models.models import Model

Draws = Float[np.ndarray, "draws"]
Moments = Float[np.ndarray, "8"]  # of the powers 1 to 8

# Two-sided, a correct result fails one comparison in 150,000.
TOLERANCE = 4.5
# One size for all calls, so that they share a compilation.
DRAWS = 250_000
_POWERS = np.arange(9)
UNIFORM_MOMENTS = np.where(_POWERS % 2, 0, 1 / (_POWERS + 1))[1:]  # on [-1, 1]


def draw(
    model: Model, x0: float, t: float, key: PRNGKeyArray, repeats: int = 1, dt: float | None = None
) -> Draws:
    """`repeats` times `DRAWS` values of the model's SDE at the time t."""
    starts = np.full(DRAWS, x0)
    parts = [sample_sde(model, starts, t, key=k, dt=dt) for k in jax.random.split(key, repeats)]
    return np.concatenate(parts).astype(np.float64)


def moment_score(draws: Draws, bounds: tuple[float, float], moments: Moments) -> float:
    """The worst of four moments, once `bounds` is mapped to [-1, 1]. The errors are the law's."""
    scaled, true = (2 * draws - sum(bounds)) / (bounds[1] - bounds[0]), np.asarray(moments)
    found = np.array([np.mean(scaled**k) for k in range(1, 5)])
    return float(
        np.max(abs(found - true[:4]) / np.sqrt((true[1:8:2] - true[:4] ** 2) / len(draws)))
    )


def share_score(events: np.ndarray, probability: float) -> float:
    """How far the share of true `events` is from their probability."""
    spread = np.sqrt(probability * (1 - probability) / events.size)
    return float(abs(events.mean() - probability) / spread)


def polynomial_score(
    draws: Draws, x0: float, t: float, drift: Sequence[float], variance: Sequence[float]
) -> float:
    """For f = a + b u and g² = c + d u + e u², whose moments obey a closed linear system."""
    (a, b), (c, d, e), k, pairs = drift, variance, _POWERS, _POWERS * (_POWERS - 1) / 2
    generator = np.diag(b * k + e * pairs) + np.diag((a * k + d * pairs)[1:], -1)
    generator += np.diag(c * pairs[2:], -2)
    return moment_score(draws, (-1, 1), (linalg.expm(t * generator) @ x0**k)[1:])
