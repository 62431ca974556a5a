import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxlte as lte
from jaxlte._calls.gradient import Experiment
from jaxlte._core.compiler import compiled
from jaxlte._ensemble.options import CallOptions
from jaxlte._studies import calibration
from jaxlte._studies.ranges import constrain, unconstrain

pytestmark = pytest.mark.slow

TRUTH = {"gamma": 0.3, "noise": 0.8}
# The notebook's quick size, so that the two share their compilations.
GRID = {"n": 4, "t1": 1.0, "dt": 0.25}


def nagumo(gamma, noise):
    return lte.Problem(lte.Nagumo(gamma, noise), 0.5, lte.Periodic(), length=4.0)


def statistics(u):
    return jnp.array([jnp.mean(u), jnp.mean((u - jnp.roll(u, 1)) ** 2)])


def fit(key, **change):
    options = {"wrt": ("gamma", "noise"), "steps": 90, "samples": 512, "key": key} | GRID
    return lte.calibrate(nagumo(0.6, 1.5), statistics, **options | change)


def test_the_uncertainty_covers_the_truth(key):
    sets, paths = 24, 300
    data_key, *keys = jax.random.split(key, sets + 1)
    data = lte.simulate(nagumo(**TRUTH), samples=sets * paths, key=data_key, **GRID).us
    fits = [fit(k, snapshots=part) for k, part in zip(keys, np.split(data, sets), strict=True)]
    scores = np.array([[(f.values[n] - v) / f.stderr[n] for n, v in TRUTH.items()] for f in fits])
    assert (np.abs(scores) < 1.96).sum() >= stats.binom.ppf(1e-4, scores.size, 0.95)
    assert (np.abs(scores.mean(axis=0)) < 4.5 / np.sqrt(sets)).all()
    # Error bars that are far too wide fail too.
    low, high = stats.chi2.ppf([1e-4, 1 - 1e-4], scores.size)
    assert low < np.sum(scores**2) < high
    assert fits[0].losses[0] > 10 * abs(fits[0].losses[-10:].mean())
    assert fits[0].problem.model.gamma == fits[0].values["gamma"]
    figure = fits[0].plot()
    assert len(figure.axes) == 3
    plt.close(figure)


def test_the_loss_and_its_gradient_vanish_on_average_at_the_truth(key):
    """With one batch for both factors, the loss would average 1 in these units."""
    problem, options = nagumo(**TRUTH), GRID | {"samples": 512, "batch_size": None, "key": key}
    truth = lte.expectation(problem, statistics, samples=10**6, key=key, **GRID)
    target = truth.mean[0], 512e-6 / truth.stderr[0] ** 2
    experiment, values = Experiment.checked(
        problem, statistics, ("gamma", "noise"), CallOptions(**options)
    )
    evaluate = compiled(calibration._loss_and_gradient, experiment.layout.platform)
    results = [evaluate(values, experiment, target, k, 512) for k in jax.random.split(key, 300)]
    columns = np.array([[loss, *slope.values()] for (loss, _), slope in results])
    assert (np.abs(columns.mean(axis=0)) < 4.5 * stats.sem(columns)).all()
    assert 4.5 * stats.sem(columns)[0] < 0.5


def test_observed_statistics_another_optimiser_and_a_binding_range(key):
    observed = lte.expectation(nagumo(**TRUTH), statistics, samples=10**6, key=key, **GRID).mean[0]
    options = {"optimizer": optax.rmsprop(0.1), "ranges": {"gamma": (0.5, 0.9)}}
    with pytest.warns(UserWarning, match="not the data, limits this fit"):
        result = fit(key, observed=observed, observed_stderr=1e-3, **options)
    assert result.history["gamma"].min() > 0.5 and result.values["gamma"] < 0.52


@given(z=st.floats(-8, 8), low=st.sampled_from([-np.inf, 0.0]), high=st.sampled_from([2.0, np.inf]))
def test_coordinates_stay_in_range_and_invert(z, low, high):
    ranges = {"k": (low, high)}
    value = constrain({"k": jnp.float32(z)}, ranges, {})
    assert low < value["k"] < high
    assert unconstrain(value, ranges, {})["k"] == pytest.approx(z, abs=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({}, "either snapshots"),
        ({"snapshots": np.zeros((5, 7))}, r"give \(paths, 1, 4\)"),
        ({"snapshots": np.full((5, 4), np.nan)}, "NaN"),
        ({"snapshots": np.full((5, 4), 0.5)}, "0 varying statistics"),
        ({"observed": [1.0], "observed_stderr": 1}, "observed has shape"),
        ({"wrt": "beta"}, "must name some of gamma, noise"),
        (
            {"observed": [1, 1], "observed_stderr": 1, "ranges": {"gamma": (0, 0.5)}},
            "starts at 0.6",
        ),
    ],
)
def test_bad_arguments(change, message, key):
    with pytest.raises(ValueError, match=message):
        fit(key, **change)
