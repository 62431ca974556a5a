"""The scalar law against independent truth, and wrong samplers against the same checks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxlte as lte
from jaxlte._check.closed_forms import logit_mixture
from jaxlte._reaction import exact
from tests.support import cases, kolmogorov
from tests.support.statistics import DRAWS, TOLERANCE, draw, moment_score
from tests.support.wrong_samplers import NoThinning, PaperWeights

pytestmark = [pytest.mark.gpu, pytest.mark.slow]


def reference_score(row, key):
    model = cases.model_of(row)
    repeats = 10**6 // DRAWS if row["model"] == "CustomModel" else 1
    return moment_score(
        draw(model, row["x0"], row["t"], key, repeats), model.bounds, row["moments"]
    )


def solver_score(f, g, bounds, noise, x0, t, key):
    model = lte.CustomModel(lambda u: f(u, jnp), lambda u: g(u, jnp), bounds, noise)
    truth = kolmogorov.moments(lambda u: f(u, np), lambda u: g(u, np), bounds, noise, x0, t)
    return moment_score(draw(model, x0, t, key), bounds, truth)


@pytest.mark.parametrize("row", cases.SDE_ROWS, ids=cases.label)
def test_reference_moments(row, dtype, key):
    assert reference_score(row, key) < TOLERANCE


@pytest.mark.parametrize("t", [1e-3, 1.5])
def test_no_drift_against_the_closed_form(t, dtype, key):
    draws = draw(lte.CustomModel("0", "u*(1-u)", (0, 1)), 0.3, t, key)
    assert stats.kstest(logit_mixture(draws, 0.3, t), "uniform").pvalue > 1e-4


@pytest.mark.parametrize("sde", [PaperWeights, NoThinning])
def test_wrong_samplers_fail(sde, monkeypatch, key):
    monkeypatch.setattr(exact, "ClosedFormSDE", sde)
    assert reference_score(cases.SDE_ROWS[6], key) > 2 * TOLERANCE


def logistic(u, xp):
    return u * (1 - u)


@pytest.mark.parametrize(
    ("f", "noise", "t"),
    [
        (lambda u, xp: 4 * u * (1 - u) * (0.3 - u), 1.0, 1.0),
        (lambda u, xp: u * (1 - u) * (3 - u / 2), 1.0, 0.5),
        (lambda u, xp: u * (1 - u) * (u - 0.25), 0.05, 0.3),
    ],
    ids=["stable interior", "beta is zero", "small noise"],
)
def test_other_members_of_the_family(f, noise, t, key):
    assert solver_score(f, logistic, (0, 1), noise, 0.6, t, key) < TOLERANCE


def test_a_sharp_drift(dtype, key):
    def f(u, xp):
        return u * (1 - u) * xp.tanh(40 * (0.45 - u))

    assert solver_score(f, logistic, (0, 1), 1.0, 0.5, 0.3, key) < TOLERANCE


@pytest.mark.parametrize("seed", range(6))
def test_random_admissible_models(seed, key):
    rng = np.random.default_rng(seed)
    left, right = 1 + seed % 3, 1 + seed // 3
    skew, wave, *ratio = rng.uniform(-2, 2, 5).tolist()
    peak = left / (left + right)

    def g(u, xp):
        zeros = (u / peak) ** left * ((1 - u) / (1 - peak)) ** right
        return zeros * xp.exp(skew * (u - peak) + wave / 4 * xp.sin(7 * u)) / 4

    def f(u, xp):
        return g(u, xp) * (ratio[0] + ratio[1] * xp.cos(5 * u + ratio[2]))

    noise, x0 = rng.uniform(0.8, 2), rng.uniform(0.15, 0.85)
    assert solver_score(f, g, (0, 1), noise, x0, 0.3, key) < TOLERANCE


def test_tables_built_inside_jit(key):
    row = cases.SDE_ROWS[9]

    @jax.jit
    def sample(k):
        model = lte.CustomModel("sin(pi*u)*(k - u)", "sin(pi*u)", (0, 1), row["noise"], {"k": k})
        return lte.sample_sde(model, jnp.full(DRAWS, row["x0"]), row["t"], key=key)

    assert moment_score(np.asarray(sample(0.5), float), (0, 1), row["moments"]) < TOLERANCE


@pytest.mark.parametrize(
    "model",
    [lte.SIS(), lte.CustomModel("sin(pi*u)/pi", "sin(pi*u)/pi", (0, 1))],
    ids=["SIS", "tables"],
)
def test_a_tiny_value_grows_exponentially(model, key):
    growth = draw(model, 1e-20, 1.0, key) / 1e-20
    # The limit is geometric Brownian motion, whose variance is e²(e - 1).
    assert abs(growth.mean() - np.e) < TOLERANCE * np.e * np.sqrt((np.e - 1) / DRAWS)


@pytest.mark.parametrize("row", [cases.SDE_ROWS[k] for k in (0, 4, 9, 11)], ids=cases.label)
def test_no_noise_solves_the_ode(row, dtype, key):
    f = cases.coefficients(row)[0]
    truth = integrate.solve_ivp(
        lambda t, u: f(u), (0, 0.5), [row["x0"]], "DOP853", rtol=1e-13, atol=0
    )
    model = cases.model_of(row | {"noise": 0})
    result = lte.sample_sde(model, np.full(512, row["x0"]), 0.5, key=key)
    assert result.dtype == dtype
    np.testing.assert_allclose(result, truth.y[0, -1], rtol=2e-6 if dtype == "float32" else 1e-12)
