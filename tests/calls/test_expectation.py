import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxlte as lte
from jaxlte._core.moments import Moments
from tests.support.processes import python

SIS = lte.presets.sis()
SMALL = {"n": 4, "t1": 0.25, "scheme": "exp"}


def test_equals_the_statistics_of_the_same_paths(key):
    def fn(u):
        return {"field": u, "high": u[2] > 0.6}

    options = SMALL | {"samples": 100, "ts": [0.125, 0.25], "batch_size": 32}
    us = np.asarray(lte.simulate(SIS, key=key, **options).us, float)
    run = functools.partial(lte.expectation, SIS, fn, **options)
    for estimate in (run(key=key), jax.jit(run)(key=key)):
        for name, values in {"field": us, "high": us[..., 2] > 0.6}.items():
            np.testing.assert_allclose(estimate.mean[name], values.mean(0), atol=1e-6)
            np.testing.assert_allclose(estimate.stderr[name], values.std(0, ddof=1) / 10, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_sums_stay_accurate_over_ten_million_paths(transform, key):
    options = {"n": 2, "t1": 0.01, "samples": 10**7, "scheme": "exp", "batch_size": 5000}

    def run(key):
        fn = lambda u: jnp.array([u[1], 1000 + u[1], 1e-20 * u[1]])  # noqa: E731
        return lte.expectation(lte.Problem(lte.SIS(), 0.5), fn, key=key, **options)

    estimate = transform(run)(key)
    (plain, shifted, tiny), stderr = np.asarray(estimate.mean[0], float), estimate.stderr[0]
    assert abs(shifted - 1000 - plain) <= np.spacing(np.float32(1000))
    assert tiny * 1e20 == pytest.approx(plain, rel=1e-6)
    expected = 0.25 * np.sqrt(0.02 / 1e7) * np.exp(-0.08) * np.array([1, 1, 1e-20])
    np.testing.assert_allclose(stderr, expected, rtol=2e-3)


@given(st.lists(st.floats(-1e3, 1e3), min_size=2, max_size=30))
def test_merging_equals_one_pass(values):
    total = functools.reduce(Moments.merged, (Moments(1.0, v, 0.0, 0.0) for v in values))
    assert total.mean == pytest.approx(np.mean(values), abs=1e-9)
    assert total.stderr == pytest.approx(np.std(values, ddof=1) / len(values) ** 0.5, abs=1e-9)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_paths():
    code = """
import resource, jax, jaxlte as lte
for samples in (20_000, 2_000_000):
    options = dict(n=64, t1=1 / 4096, samples=samples, key=jax.random.key(0))
    lte.expectation(lte.presets.allen_cahn(), lambda u: u, **options)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
    small, large = map(int, python(code).split())
    assert large < 1.25 * small


def test_running_to_a_standard_error(key):
    run = functools.partial(lte.expectation, SIS, lambda u: u[2], key=key, batch_size=4096, **SMALL)
    estimate = run(target_stderr=3e-4)
    assert 2.7e-4 < estimate.stderr[0] <= 3e-4
    np.testing.assert_allclose(run(samples=estimate.stats["samples"]).mean, estimate.mean, 1e-6)
    with pytest.warns(UserWarning, match="maximum of 5,000 paths"):
        assert run(target_stderr=1e-6, samples=5000).stats["samples"] == 5000


def test_a_new_lambda_compiles_no_time_loop(key):
    from jaxlte._ensemble.collectors import statistic

    first, second = (statistic(lambda u: u[2] ** 2, (5,)) for _ in range(2))
    assert jax.tree.structure(first) == jax.tree.structure(second)


@pytest.mark.parametrize(
    ("fn", "message"),
    [(3, "fn must be"), (lambda u: np.sin(u), "cannot be traced"), (jnp.fft.fft, "complex")],
)
def test_bad_functions(fn, message, key):
    with pytest.raises(ValueError, match=message):
        lte.expectation(SIS, fn, key=key, **SMALL)
