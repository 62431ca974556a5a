"""Binomial and Poisson draws, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxlte._core import bits
from jaxlte._core.tracing import numpy_rules
from jaxlte._random.streams import Stream
from jaxlte._random.whole_draws import MOST_COUNT, Hat, binomial_or_poisson
from tests.support.master_equation import score_against
from tests.support.statistics import TOLERANCE


@jax.jit
@numpy_rules()
def _draws(n, p, q, is_poisson, mean, like):
    stream = Stream.over(bits.path_keys(jax.random.key(35), jnp.arange(like.shape[1])), like)
    return binomial_or_poisson(stream, 0, n, p + 0 * like, q, is_poisson, mean)


def draws(n, p, count=2**20):
    """Poisson's, with the mean p, if n is None."""
    like, chance = jnp.zeros((count // 1024, 1024)), float(p) * (n is not None)
    return np.ravel(_draws(np.int32(n or 0), chance, 1 - chance, n is None, float(p), like))


LAWS = [
    (1, 0.3),
    (7, 0.5),
    (19, 0.5),
    (20, 0.5),
    (25, 0.9),
    (100, 0.101),
    (3000, 0.4),
    (10**6, 1e-8),
]
LAWS += [
    (10**6, 0.01),
    (2 * 10**9, 4e-9),
    (2 * 10**9, 1e-8),
    (2 * 10**9, 0.5),
    (2 * 10**9, 1 - 1e-9),
]
LAWS += [(None, mean) for mean in (1e-3, 1, 9.99, 10, 37.5, 1e4, 2e9)]


@pytest.mark.parametrize(("n", "p"), LAWS)
def test_the_law(n, p, dtype):
    truth = stats.poisson(p) if n is None else stats.binom(n, p)
    assert score_against(draws(n, p), truth) < TOLERANCE


def test_a_rounded_normal_fails():
    rounded = np.random.default_rng(0).normal(1000, 1000**0.5, 2**20).round()
    assert score_against(rounded, stats.poisson(1000)) > TOLERANCE


def test_the_last_digits_of_a_large_count_are_random():
    """A float32 near a billion is a multiple of 64."""
    assert score_against(draws(2 * 10**9, 0.5) % 128, stats.randint(0, 128)) < TOLERANCE


@pytest.mark.parametrize("p", [0, 1e-4, 0.01, 0.1, 0.3, 0.5])
def test_the_hat_covers_the_law_and_its_test_has_the_laws_digits(p, dtype):
    """This, with the uniforms, is why the draws are exact. p = 0 is Poisson's law."""
    means = np.r_[np.linspace(10, 30, 81), np.geomspace(30, 1e9 * (p or 1), 60)][:, None]
    n = np.ceil(means / p) if p else 0 * means
    mean = (n * p if p else means).astype(dtype)
    edges = np.r_[np.geomspace(1e-4, 0.02, 200), np.linspace(0.02, 0.5, 800)].astype(dtype)
    with numpy_rules():
        hat = Hat.of(n.astype(np.int32), jnp.full(mean.shape, p, dtype), jnp.asarray(mean))
        both = [hat.proposal(edges, jnp.array(is_up)) for is_up in (False, True)]
        found = np.array([hat.log_acceptance(jnp.asarray(edges), j) for j in both], float)
    assert -0.2 < found.max() <= 0
    mean, mode, a, b, height = (np.asarray(x, float) for x in (mean, hat.ours - 1, *hat[:3]))
    truth = stats.binom(n, mean / n) if p else stats.poisson(mean)
    with np.errstate(divide="ignore"):
        ratios = np.log(truth.pmf(mode + np.array(both, float)) / truth.pmf(mode))
    ratios -= np.log(height / (a / edges.astype(float) ** 2 + b))
    # Beyond that the mode has no digit for ones in float32, and SciPy's Poisson has few.
    is_judged = (ratios > -20) & (mean < 1e6)
    np.testing.assert_allclose(
        found[is_judged], ratios[is_judged], 0, 3e-5 if dtype == "float32" else 1e-8
    )


@given(st.integers(0, MOST_COUNT), st.floats(0, 1))
def test_a_draw_lies_between_none_and_all(n, p):
    found = draws(n, p, 1024)
    assert 0 <= found.min() <= found.max() <= n
    assert p not in (0, 1) or (found == n * p).all()
