"""How often `solve`'s bound holds, over many seeds, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxlte as lte
from tests.support import kolmogorov

pytestmark = pytest.mark.slow

LINE, HALF_LINE, SEEDS = (-np.inf, np.inf), (0, np.inf), 20
MODES = np.arange(1, 200_000)


def pair_moment(rate, t):
    """h(0) for h' = 2 h'' + rate δ h on the unit ring from h = 1, by finite volumes."""
    cells = np.r_[0.5, np.ones(1999), 0.5] / 4000
    diagonal = np.full(2001, -4.0 * 4000**2) + np.r_[rate / 2 / cells[0], np.zeros(2000)]
    rates, waves = linalg.eigh_tridiagonal(diagonal, 2 * 4000 / np.sqrt(cells[1:] * cells[:-1]))
    return waves[0] @ (np.exp(rates * t) * (np.sqrt(cells) @ waves)) / cells[0] ** 0.5


def linear():
    problem = lte.Problem(lte.CustomModel("0", "u", HALF_LINE), 1.0, lte.Periodic())
    truth = [[pair_moment(1, t)] * 2 for t in (0.04123, 3 / 32)]
    options = {"t1": 3 / 32, "ts": [0.04123, 3 / 32], "tolerance": 2e-4}
    return (
        problem,
        lambda u, grid: jnp.stack([grid.at(u**2, 0.37), grid.mean(u**2)]),
        options,
        truth,
    )


def wright_fisher():
    problem = lte.Problem(lte.CustomModel("0", "sqrt(u(1-u))", (0, 1), 1.5), 0.3, lte.Periodic())
    truth = 0.21 * pair_moment(-2.25, 0.1)
    return problem, lambda u, grid: grid.mean(u * (1 - u)), {"t1": 0.1, "tolerance": 6e-4}, truth


def gaussian(x, wave):
    """The mean and variance at x of the damped heat equation with additive noise, at t = 0.1."""
    rates = (np.pi * MODES) ** 2 + 2
    variance = np.sum(wave(np.pi * MODES * x) ** 2 * -np.expm1(-0.2 * rates) / rates)
    return wave(np.pi * x) * np.exp(-0.1 * rates[0]), variance - (wave is np.cos) * np.expm1(
        -0.4
    ) / 4


def an_indicator_between_nodes():
    problem = lte.Problem(lte.CustomModel("-2u", "1", LINE), "sin(πx)", lte.Dirichlet(0))
    mean, variance = gaussian(0.3, np.sin)
    truth = stats.norm.sf(0.5, mean, variance**0.5)
    return problem, lambda u, grid: grid.at(u > 0.5, 0.3), {"t1": 0.1, "tolerance": 0.025}, truth


def on_a_closed_wall():
    problem = lte.Problem(lte.CustomModel("-2u", "1", LINE), "cos(πx)", lte.Neumann())
    truth = [[mean**2 + variance for mean, variance in (gaussian(x, np.cos) for x in (0, 0.03))]]
    return problem, lambda u, grid: grid.at(u**2, [0, 0.03]), {"t1": 0.1, "tolerance": 2e-3}, truth


def a_river_in_km_and_days():
    model = lte.CustomModel("0.02u", "sqrt(u)", HALF_LINE, 3.0)
    problem = lte.Problem(model, "400(x < 23.7)", lte.Neumann(), 300, 8.0)
    mass, growth = 400 * 23.7, np.exp(0.6)
    spread = stats.norm(31, (2 * 8 * 30) ** 0.5)
    point = 400 * growth * (spread.cdf(23.7) - spread.cdf(-23.7))
    square = (mass * growth) ** 2 + 9 * mass * growth * (growth - 1) / 0.02

    def fn(u, grid):
        return jnp.stack([grid.at(u, 31), grid.integral(u) ** 2 / 1e6])

    return problem, fn, {"t1": 30, "tolerance": 2}, [[point, square / 1e6]]


def extinction():
    problem = lte.Problem(lte.CustomModel("0", "sqrt(u)", HALF_LINE, 2.0), "x/2", lte.Neumann())
    truth = np.exp(-2 * 0.25 / (4 * 0.12))
    return problem, lambda u, grid: (u == 0).all(), {"t1": 0.12, "tolerance": 0.06}, truth


def one_weather(diffusion, g):
    model = lte.CustomModel("u(1 - u)", diffusion, (0, 1), 1.5)
    problem = lte.Problem(model, 0.3, lte.Neumann(), 50, correlation="1")
    truth = kolmogorov.moments(lambda u: u * (1 - u), g, (0, 1), 1.5, 0.3, 1.0)[1]
    return problem, lambda u, grid: grid.mean((2 * u - 1) ** 2), {"tolerance": 0.015}, truth


def quadratic():
    return one_weather("u(1 - u)", lambda u: u * (1 - u))


def tabulated():
    return one_weather("sin(πu)/4", lambda u: np.sin(np.pi * u) / 4)


def a_correlated_plane():
    model, correlation = lte.CustomModel("-u", "1", LINE), lte.Matern(0.25, np.inf)
    problem = lte.Problem(model, 0.0, lte.Periodic(), (1, 1), 0.1, correlation=correlation)
    squares = (2 * np.pi) ** 2 * ((np.indices((21, 21)) - 10) ** 2).sum(axis=0)
    spectrum, rates = np.exp(-squares * 0.25**2 / 2), 1 + 0.1 * squares
    truth = np.sum(spectrum * -np.expm1(-0.4 * rates) / (2 * rates)) / spectrum.sum()
    return problem, lambda u, grid: grid.at(u**2, 0.3, 0.6), {"t1": 0.2, "tolerance": 0.012}, truth


def a_lattice():
    problem = lte.Problem(lte.CustomModel("-u", "1", LINE), 0.0, lte.Periodic(), (4, 4))
    waves = 4 * np.sin(np.pi * np.arange(4) / 4) ** 2
    rates = 1 + waves + waves[:, None]
    truth = np.mean(-np.expm1(-2 * rates) / (2 * rates))
    return problem, lambda u, grid: grid.mean(u**2), {"n": 4, "tolerance": 2e-4}, truth


@pytest.mark.parametrize(
    "case",
    [
        linear,
        wright_fisher,
        an_indicator_between_nodes,
        on_a_closed_wall,
        a_river_in_km_and_days,
        extinction,
        quadratic,
        tabulated,
        a_correlated_plane,
        a_lattice,
    ],
)
def test_the_bound_holds(case, key):
    problem, fn, options, truth = case()
    answers = [lte.solve(problem, fn, key=own, **options) for own in jax.random.split(key, SEEDS)]
    assert all(
        x.converged and (x.error <= options["tolerance"] * (1 + 1e-6)).all() for x in answers
    )
    misses = np.array([abs(np.asarray(x.mean) - truth) / np.asarray(x.error) for x in answers])
    # At 95%, more than four in twenty happen once in 400 times.
    assert (misses > 1).sum(axis=0).max() <= 4
    # Nor is the bound idle.
    assert misses.max() > 0.03
