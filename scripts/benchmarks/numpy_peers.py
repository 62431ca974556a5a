"""Square-root noise as it is written in NumPy: logistic growth on a ring."""

from collections.abc import Callable

import numpy as np

from jaxlte._check.races import Run

_DT, _DX = 3 / 128, 1 / 4
Noise = Callable[[np.random.Generator, np.ndarray, float], np.ndarray]


def _loop(draw: Noise, noise: float, n: int, paths: int, steps: int) -> Run:
    def run() -> np.ndarray:
        random, u = np.random.default_rng(0), np.full((paths, n), 0.5)
        for _ in range(steps):
            u = u + 3 / 8 * (np.roll(u, 1, 1) - 2 * u + np.roll(u, -1, 1)) + _DT * u * (1 - u)
            u = draw(random, u, noise**2 * _DT / _DX)
        return u

    return run


def feller(noise: float, n: int, paths: int, steps: int) -> Run:
    def draw(random: np.random.Generator, u: np.ndarray, tau: float) -> np.ndarray:
        return tau / 2 * random.standard_gamma(random.poisson(2 * u / tau))

    return _loop(draw, noise, n, paths, steps)


def wright_fisher(noise: float, n: int, paths: int, steps: int) -> Run:
    """With a normal count of lineages, so not exact."""

    def draw(random: np.random.Generator, u: np.ndarray, tau: float) -> np.ndarray:
        count = np.maximum(random.normal(2 / tau, (2 / (3 * tau)) ** 0.5, u.shape).round(), 1)
        carriers = random.binomial(count.astype(int), u.clip(0, 1))
        own = random.standard_gamma(carriers)
        return own / (own + random.standard_gamma(count - carriers))

    return _loop(draw, noise, n, paths, steps)


def contact_process(n: int, paths: int, steps: int) -> Run:
    """1.8 u - 0.9 u² at dx = 1 and D = dt = 1/4, with one closed-form flow for each step."""
    dt, gain = 1 / 4, np.exp(1.8 / 4)

    def run() -> np.ndarray:
        random, u = np.random.default_rng(0), np.full((paths, n), 0.5)
        for _ in range(steps):
            u = u + dt / 4 * (np.roll(u, 1, 1) - 2 * u + np.roll(u, -1, 1))
            u = dt / 2 * random.standard_gamma(random.poisson(2 / dt * u))
            u = gain * u / (1 + (gain - 1) / 2 * u)
        return u

    return run
