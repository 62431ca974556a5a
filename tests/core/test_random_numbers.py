import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

from jaxlte._core import bits, fastmath

pytestmark = pytest.mark.gpu


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ((0, 0, 0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 4, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344, 0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_known_answers(words, expected):
    k0, k1, first, second = np.array(words, np.uint32)
    assert tuple(map(int, bits.threefry((k0, k1), first, second))) == expected


def test_threefry_equals_jaxs():
    words = np.random.default_rng(0).integers(2**32, size=2002, dtype=np.uint32)
    ours = bits.threefry((words[0], words[1]), words[2:1002], words[1002:])
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(words[:2], words[2:]))


def test_streams_of_neighbouring_paths_steps_and_seeds_are_uncorrelated():
    def normals(seed, step):
        keys = bits.path_keys(jax.random.key(seed), jnp.arange(100_001))
        words = bits.key_words(bits.step_keys(keys, jnp.int32(step)))
        return np.asarray(bits.normal(*bits.threefry(words, 0, 0), np.dtype("float32")))

    base, next_step, next_seed = normals(0, 0), normals(0, 1), normals(1, 0)
    series = [x[part] for x in (base, next_step, next_seed) for part in (np.s_[1:], np.s_[:-1])]
    assert np.abs(np.corrcoef(series) - np.eye(6)).max() < 4.5 / np.sqrt(100_000)
    assert stats.kstest(base, "norm").pvalue > 1e-4


def test_normal_quantile_to_working_precision(dtype):
    tail = np.geomspace(2.0 ** -(8 * np.dtype(dtype).itemsize), 0.999, 4000).astype(dtype)
    expected = np.sqrt(2) * special.erfcinv(tail.astype(float))
    tolerance = 8 * np.finfo(dtype).eps if dtype == "float32" else 1e-14
    np.testing.assert_allclose(jax.jit(fastmath.half_normal_quantile)(tail), expected, tolerance)


def test_log_and_decay(dtype):
    x, eps = np.geomspace(1e-30, 80, 4000).astype(dtype), np.finfo(dtype).eps
    exact = x.astype(float)
    np.testing.assert_allclose(jax.jit(fastmath.log)(x), np.log(exact), 4 * eps)
    np.testing.assert_allclose(
        jax.jit(fastmath.decay)(x), [np.exp(-exact), -np.expm1(-exact)], 4 * eps
    )


def test_uniform_resolves_rare_events_in_float32():
    zero = jnp.zeros((), jnp.uint32)
    assert 0 < bits.uniform(zero, zero, np.dtype("float32")) < 1e-19
