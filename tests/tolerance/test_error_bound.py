"""The bound, on levels whose limit is 0."""

import numpy as np
import pytest

from jaxlte._tolerance.error_bound import bound

TRIALS = 4000
BIASES = {
    "none": lambda h: 0 * h,
    "second order": lambda h: h**2,
    "first order": lambda h: h,
    "order 1.7": lambda h: h**1.7,
    "a change of sign": lambda h: h**2 - h**4 / 9,
    "the last two agree": lambda h: 3 * h - h**2,
    "the two before agree": lambda h: 6 * h - h**2,
    "the last two agree at high order": lambda h: 5 * h**2 - h**4,
    "a point between nodes": lambda h: 4 * (1.3 / h % 1) * (-1.3 / h % 1) * h**2,
}


def sampled(bias, count, noise):
    stderrs = np.tile(noise / 1.7 ** np.arange(count)[:, None], TRIALS)
    means = bias(2.0 ** np.arange(count))[:, None]
    return means + stderrs * np.random.default_rng(0).normal(size=stderrs.shape), stderrs


@pytest.mark.parametrize("noise", [0.01, 0.3, 1, 10])
@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize("name", BIASES)
def test_it_covers_at_95_percent(name, count, noise):
    found = bound(*sampled(BIASES[name], count, noise))
    assert (abs(found.mean) <= found.error).mean() > 0.95 - 3 * (0.05 / TRIALS) ** 0.5


@pytest.mark.parametrize("noise", [0.01, 0.1, 0.3, 0.5])
def test_it_covers_a_lower_order_that_stands_clear_of_the_noise(noise):
    found = bound(*sampled(lambda h: 8 * h**0.5, 3, noise))
    assert (abs(found.mean) <= found.error).mean() > 0.95


def test_trusting_the_last_difference_would_not():
    means, stderrs = sampled(BIASES["the last two agree"], 3, 0.3)
    naive = abs(means[0] - means[1]) / 3 + 1.96 * stderrs[0]
    assert (abs(means[0]) <= naive).mean() < 0.1


def test_it_extrapolates_only_once_the_order_shows():
    clear = bound(*sampled(BIASES["second order"], 3, 0.01))
    assert clear.is_extrapolated.all() and clear.error.max() < 0.5
    for name, noise in ("first order", 0.01), ("second order", 30), ("the last two agree", 0.01):
        assert bound(*sampled(BIASES[name], 3, noise)).is_extrapolated.mean() < 0.001
