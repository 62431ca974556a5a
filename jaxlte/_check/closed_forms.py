"""Each noise law and the paper's sampler, against a law that is known in closed form."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import special, stats

from .._calls.sde import sample_sde
from .._calls.simulate import simulate
from .._models.custom import CustomModel
from .._models.reactions import Reactions
from .._problems.network import Network
from .._problems.problem import Problem
from .scores import DRAWS, UNIFORM_MOMENTS, Draws, draw, moment_score, polynomial_score

_LINE, _HALF_LINE = (-math.inf, math.inf), (0, math.inf)


def _polynomial(
    diffusion: str,
    bounds: tuple[float, float],
    drift: tuple[float, float],
    variance: tuple[float, float, float],
    t: float,
    repeats: int,
) -> float:
    a, b = drift
    model = CustomModel(f"{a} + {b} u" if a or b else "0", diffusion, bounds)
    draws = draw(model, 0.4, t, jax.random.key(1), repeats)
    return polynomial_score(draws, 0.4, t, drift, variance)


def logit_mixture(draws: Draws, x0: float, t: float) -> Draws:
    """The distribution function for du = u (1 - u) dW, whose logit drifts up or else down."""
    change = special.logit(draws) - special.logit(x0)
    up, down = (special.ndtr((change - drift) / t**0.5) for drift in (t / 2, -t / 2))
    return x0 * up + (1 - x0) * down


def _quadratic(repeats: int) -> float:
    # Only split steps take this law: an exact draw would come from the paper's sampler.
    model = CustomModel("0", "u(1-u)", (0, 1))
    draws = draw(model, 0.3, 1.5, jax.random.key(2), repeats, dt=0.75)
    return moment_score(logit_mixture(draws, 0.3, 1.5), (0, 1), UNIFORM_MOMENTS)


def _papers_sampler(repeats: int) -> float:
    """By this time the start is forgotten, and the law is Beta(3, 4)."""
    model = CustomModel("u(1-u)(2 - 4.5 u)", "u(1-u)", (0, 1))
    draws = draw(model, 0.4, 10, jax.random.key(3), repeats)
    return moment_score(stats.beta.cdf(draws, 3, 4), (0, 1), UNIFORM_MOMENTS)


def _papers_sampler_by_tables(repeats: int) -> float:
    """Likewise, sin²(π u / 2) has the law Beta(2.5, 2.5)."""
    model = CustomModel("3 sin(πu) cos(πu) / π", "sin(πu) / π", (0, 1))
    draws = draw(model, 0.5, 3, jax.random.key(4), repeats)
    shares = stats.beta.cdf(np.sin(np.pi / 2 * draws) ** 2, 2.5, 2.5)
    return moment_score(shares, (0, 1), UNIFORM_MOMENTS)


def _individuals(start: int, dt: float | None, repeats: int) -> float:
    """Each of those at the start is left with the chance 1/e, and newcomers are Poisson."""
    model, key = Reactions(f"X -> : X; -> Y : {start / 2}"), jax.random.key(5)
    starts = np.outer([start, 0], np.ones(repeats * DRAWS))
    draws = np.asarray(sample_sde(model, starts, 1, key=key, dt=dt), np.float64)
    laws = stats.binom(start, 1 / math.e), stats.poisson(start / 2)
    return max(map(_count_score, draws, laws))


def _moves(repeats: int) -> float:
    """Each of 40 individuals that go back and forth at the rate 1 is away with one chance."""
    towns = Network([[0, 1], [1, 0]])
    problem = Problem(Reactions("X -> : 0 X"), np.array([40, 0]), network=towns)
    away = simulate(problem, samples=repeats * DRAWS, dt=1, key=jax.random.key(6)).counts
    return _count_score(np.asarray(away)[:, 0, 0, 1], stats.binom(40, -math.expm1(-2) / 2))


def _count_score(draws: np.ndarray, law: Any) -> float:
    """Spread evenly over the chance of each value, they are uniform."""
    shares = law.cdf(draws) - np.random.default_rng(0).random(len(draws)) * law.pmf(draws)
    return moment_score(shares, (0, 1), UNIFORM_MOMENTS)


# Each takes the number of times that it draws, and gives its score.
SCORES: dict[str, Callable[[int], float]] = {
    "additive noise": partial(_polynomial, "1", _LINE, (1, -2), (1, 0, 0), 1),
    "linear noise": partial(_polynomial, "u", _HALF_LINE, (0, 0.5), (0, 0, 1), 0.1),
    "square-root noise": partial(_polynomial, "sqrt(u)", _HALF_LINE, (0, 0), (0, 1, 0), 0.5),
    "square-root with immigration": partial(
        _polynomial, "sqrt(u)", _HALF_LINE, (0.1, -1), (0, 1, 0), 0.5
    ),
    "Wright-Fisher noise": partial(_polynomial, "sqrt(u(1-u))", (0, 1), (0, 0), (0, 1, -1), 0.3),
    "Wright-Fisher with mutation": partial(
        _polynomial, "sqrt(u(1-u))", (0, 1), (0.2, -0.25), (0, 1, -1), 0.3
    ),
    "quadratic noise": _quadratic,
    "tabulated noise": partial(_polynomial, "sqrt(1 + u^2)", _LINE, (0, 0), (1, 0, 1), 0.1),
    "the paper's sampler": _papers_sampler,
    "the paper's sampler, tabulated": _papers_sampler_by_tables,
    "reactions, exact": partial(_individuals, 12, None),
    "reactions, split, among few": partial(_individuals, 12, 1.0),
    "reactions, split, among many": partial(_individuals, 10**6, 1.0),
    "moves of individuals": _moves,
}
