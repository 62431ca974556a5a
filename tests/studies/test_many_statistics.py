"""A calibration with far more statistics than numbers, against least squares."""

import math

import jax
import numpy as np
import pytest
from scipy import integrate

import jaxlte as lte

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]

TS, STARTS = np.arange(1, 9) / 8, np.linspace(1, 2, 10)
DECAYED = np.outer(np.exp(-TS), STARTS)


def fitted(drift, params):
    model = lte.CustomModel(drift, "u", (0, math.inf), 0, params)
    problem = lte.Problem(model, STARTS, network=lte.Network(np.zeros((10, 10))))
    data = {"observed": DECAYED, "observed_stderr": 0.05, "ts": TS, "dt": 1 / 8}
    return lte.calibrate(problem, lambda u: u, wrt=list(params), key=jax.random.key(0), **data)


def test_the_standard_error_is_that_of_least_squares():
    fit = fitted("-r u", {"r": 0.6})
    assert fit.values["r"] == pytest.approx(1, abs=0.005)
    assert fit.stderr["r"] == pytest.approx(0.05 / np.linalg.norm(TS[:, None] * DECAYED), rel=0.05)


def test_two_numbers_that_act_as_one_are_warned_of():
    with pytest.warns(UserWarning, match="do not determine"):
        fitted("-r s u", {"r": 0.6, "s": 1.2})


def test_a_number_that_is_fitted_to_0_has_its_standard_error():
    fit = fitted("-(1 + r) u", {"r": 0.3})
    assert fit.stderr["r"] == pytest.approx(0.05 / np.linalg.norm(TS[:, None] * DECAYED), rel=0.05)


def epidemic(b, g):
    model = lte.Coupled.parse("dS/dt = -b S I; dI/dt = b S I - g I", (0, np.inf), {"b": b, "g": g})
    return lte.Problem(model, [1, 1e-3], network=lte.Network(np.zeros((1, 1))))


@pytest.mark.slow
def test_small_rates_are_fitted_without_ranges_and_a_wrong_model_is_warned_of():
    ts = np.arange(70, 701, 70)
    truth = integrate.solve_ivp(
        lambda t, u: (-0.04 * u[0] * u[1], 0.04 * u[0] * u[1] - 0.015 * u[1]),
        (0, 700),
        [1, 1e-3],
        t_eval=ts,
        rtol=1e-9,
    ).y[1]
    options = {"observed": truth, "observed_stderr": 0.005, "t1": 700, "ts": ts}
    options |= {"fn": lambda u: u[1, 0], "key": jax.random.key(0)}
    fit = lte.calibrate(epidemic(0.06, 0.02), wrt=["b", "g"], **options)
    np.testing.assert_allclose([fit.values["b"], fit.values["g"]], [0.04, 0.015], rtol=0.02)
    with pytest.warns(UserWarning, match="misses the data"):
        lte.calibrate(epidemic(0.06, 0.025), wrt="b", **options)
