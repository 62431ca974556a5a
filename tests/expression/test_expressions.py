"""The expression graph, its evaluation on the host, and the landmarks that it shows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxlte._core.tracing import enable_x64, numpy_rules, shaped
from jaxlte._expression.landmarks import is_undefined, landmarks
from jaxlte._expression.on_numpy import OnHost
from jaxlte._expression.staging import stage
from jaxlte._formulas.formula import FUNCTIONS, Formula

MATRIX = np.arange(12.0).reshape(4, 3) / 7


def on_host(text):
    return OnHost.of(stage(lambda u: Formula("f", text, "u")(u), shaped()))


def test_shared_parts_stand_once_and_numbers_fill_slots():
    def staged(factor):
        return stage(lambda u: factor * jnp.sin(u) * jnp.sin(u), shaped())

    assert [node.op for node in staged(2.0).expr.nodes].count("sin") == 1
    assert staged(2.0).program == staged(3.0).program
    assert (staged(2.0).constants, staged(3.0).constants) == ([2], [3])


def test_numpy_gives_what_jax_gives_for_every_function_of_a_formula(float64):
    u = np.array([-2.5, -1, -0.3, 0, 0.3, 1, 2.5, np.inf, np.nan])
    texts = [
        f"{name}({', '.join(['u', '0.7', '-u'][:n])})" for name, (_, n, _) in FUNCTIONS.items()
    ]
    for text in [*texts, "u^3 - u^-2 + 2^u", "(-1 < u <= 1) + (u == 0 | u != 1) + (u & 1 - u)"]:
        expected = Formula("f", text, "u")(jnp.asarray(u))
        np.testing.assert_allclose(on_host(text)(u)[0], expected, 1e-13, 1e-15, err_msg=text)


@pytest.mark.parametrize(
    "function",
    [
        lambda u: jnp.tanh(MATRIX @ u) @ MATRIX + u.sum(),
        lambda u: jnp.einsum("ij,kj,j->ik", MATRIX, MATRIX, u).reshape(2, 8)[::2, 1:5].T,
        lambda u: jnp.stack([x * 2 for x in u], axis=0)[::-1] + jnp.concatenate([u[1:], u[:1]]),
        lambda u: jnp.interp(u, np.array([-1, 0, 2.0]), np.array([1, 3, 2.0])),
        lambda u: jax.lax.cond(u[0] > 0, lambda: u, lambda: jnp.sort(u)).at[1].set(5),
        lambda u: jax.lax.fori_loop(0, 3, lambda k, x: x * u + k, u),
        lambda u: jax.nn.softplus(u) + jnp.clip(u, 0, 1) + u % 0.7 + u.astype(int) // 2,
        lambda u: u * jax.random.normal(jax.random.key(0), (3,)),
        lambda u: jnp.ones(2),
        jax.checkpoint(lambda u: (u**0).sum() * jnp.sin(u) ** -2),
    ],
)
def test_numpy_gives_what_jax_gives_for_arrays_loops_and_tables(float64, function):
    u = np.random.default_rng(0).normal(size=(20, 3)) * 2
    with numpy_rules():
        found, expected = OnHost.of(stage(function, shaped((3,))))(u)[0], jax.vmap(function)(u)
    np.testing.assert_allclose(found, expected, 1e-12, 1e-14)


@given(st.floats(-8, 8), st.floats(-9, -1))
def test_a_band_or_a_peak_is_found_however_narrow(place, width):
    low = 10.0**place
    high, points = low * (1 + 10.0**width), np.geomspace(1e-9, 1e9, 19)
    with enable_x64(True):
        band, peak = on_host(f"({low!r} < u < {high!r})"), on_host(f"sech(1e9 log(u / {low!r}))")
    for mark in (low, high):
        assert np.isclose(landmarks(band, points), mark, 1e-13, 0).any()
    assert peak(landmarks(peak, points))[0].max() > 0.999


def test_a_function_without_features_has_no_landmarks(float64):
    assert not landmarks(on_host("sqrt(max(u, 0)) u / (1 + u)"), np.geomspace(1e-9, 1e9, 19)).size


def test_an_overflow_is_not_taken_for_a_gap_in_the_domain(float64):
    u = np.array([-1e3, 1, 1e3])
    for text, expected in [
        ("sqrt(u)", [True, False, False]),
        ("where(u > 0, sqrt(u), 0)", [False] * 3),
        ("sqrt(exp(u) / (1 + exp(u)))", [False] * 3),
    ]:
        assert is_undefined(on_host(text), u).tolist() == expected


def test_a_wide_function_at_many_points(float64):
    weights, u = np.linspace(0, 1, 2000), np.linspace(-1, 1, 3000)
    with numpy_rules():
        function = OnHost.of(stage(lambda u: jnp.tanh(weights * u + 1).mean(), shaped()))
    np.testing.assert_allclose(
        function(u)[0], np.tanh(np.outer(u, weights) + 1).mean(axis=1), 1e-12
    )
