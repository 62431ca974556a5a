"""The drift's flow: a quadratic's closed form, and substeps that skip nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from scipy import integrate

import jaxlte as lte
from jaxlte._core.tracing import shaped
from jaxlte._expression.enclosure import can_enclose, enclosure
from jaxlte._expression.staging import stage

pytestmark = [pytest.mark.gpu, pytest.mark.slow]

HALF_LINE, LINE = (0, np.inf), (-np.inf, np.inf)
NOTCH = "1 - 3exp(-((u/s - m)/w)^2)"


def flowed(drift, bounds, starts, t, /, **params):
    """One split step without noise, which is two flows of t / 2."""
    ends = [f"(u - {bounds[0]})", f"({bounds[1]} - u)"]
    g = "*".join(end for end, bound in zip(ends, bounds, strict=True) if np.isfinite(bound))
    model = lte.CustomModel(drift, g or "1", bounds, 0, params)
    return lte.sample_sde(model, starts, t, key=jax.random.key(0), dt=1e36)


def solved(f, starts, t):
    solution = integrate.solve_ivp(
        lambda t, u: f(u), (0, t), np.atleast_1d(starts), "LSODA", rtol=1e-12, atol=1e-60
    )
    return solution.y[:, -1]


def ulps(dtype, count):
    return max(count * np.finfo(dtype).eps, 1e-9)


@pytest.mark.parametrize(
    ("a", "b", "c", "starts", "times"),
    [
        (-0.9, 1.8, 0, [0, 1e-30, 0.1, 2, 5, 1e6], [1e-3, 0.25, 1.2, 8, 50]),
        (1, -1, 0, [-1e4, -1e-25, 0, 1e-25, 0.75, 1], [0.1, 3, 40]),
        (-1, 0, 0, [0, 1e-20, 1, 30, 1e9, 1e15], [0.1, 1e4]),
        (-1, 0, 1e-12, [0, 1e-20, 1, 30, 1e9, 1e-6], [0.1, 1e7]),
        (1, 0, 1, [-1e5, -100, -30, -20, -15, -12], [0.01, 1.2, 2.8]),
        (0, -2, 1, [0, 1e-20, 0.5, 1, 30, 1e9], [0.1, 20]),
        (1e-30, 2, 0, [0, 1e-20, 0.5, 1, -30, 1e9], [0.1, 5]),
        (0, 0, 3, [0, 1e-20, 0.5, 1, 30, 1e9], [0.1, 20]),
    ],
)
def test_a_quadratic_follows_its_ode(a, b, c, starts, times, dtype):
    for t in times:
        result = flowed(
            "a u^2 + b u + c", LINE, np.array(starts), t, a=a * 1.0, b=b * 1.0, c=c * 1.0
        )
        truth = [solved(lambda u: a * u * u + b * u + c, x, t)[0] for x in starts]
        np.testing.assert_allclose(
            result, truth, rtol=ulps(dtype, 60), atol=1e-37, err_msg=f"t = {t}"
        )


@jax.jit
def traced_logistic(rate, size, starts, t):
    return flowed("r u (1 - u/K)", HALF_LINE, starts, t, r=rate, K=size)


@seed(0)
@settings(max_examples=200, deadline=None)
@given(size=st.floats(-15, 15), rate=st.floats(-15, 15), length=st.floats(-6, 20))
def test_logistic_growth_in_any_units_over_any_time(size, rate, length):
    size, rate, t = (float(np.float32(10**x)) for x in (size, rate, length - rate))
    starts = np.float32([0, 1e-20 * max(size, 1e-2), 1e-3 * size, size / 2, size, 1e3 * size])
    result, exponent = traced_logistic(rate, size, starts, t), min(rate * t, 600)
    u = starts.astype(float)
    truth = u / (np.exp(-exponent) - np.expm1(-exponent) * u / size)
    np.testing.assert_allclose(result, truth, rtol=1e-6 * (2 + min(exponent, 80)))


@pytest.mark.parametrize(
    ("drift", "bounds", "unstable", "stable"),
    [
        ("0.3(u - 1000)(1001 - u)", LINE, 1000, 1001),
        ("0.3(u - 1000)(1001 - u)", (1000, np.inf), 1000, 1001),
        ("0.3(u - 1000)(u - 1001)", (1000, 1001), 1001, 1000),
        ("0.3u(-1 - u)", (-1, 0), -1, 0),
        ("0.3u^2 - 0.33u + 0.03", (0.1, 1), 1, 0.1),
    ],
)
def test_rest_points_stay_and_are_not_passed(drift, bounds, unstable, stable):
    shares = np.array([0, 2.0**-10, 0.25, 0.75, 1])
    starts, gap = unstable + (stable - unstable) * shares, abs(stable - unstable)
    for t in (0.1, 5, 30, 1e4, 1e30):
        result = flowed(drift, bounds, starts, t)
        shrunk = np.exp(-min(0.3 * gap * t, 600))
        truth = stable + (starts - stable) * shrunk / (shrunk + (1 - shrunk) * shares)
        np.testing.assert_allclose(
            result, truth, rtol=1e-4 if gap < 1 else 2e-7 + 2e-6 * (stable == 0), atol=1e-37
        )
        assert result[0] == np.float32(unstable)
        assert result[-1] == np.float32(stable)


@pytest.mark.parametrize(
    ("c", "start", "time"), [(0, 2, 0.5), (1, 0, np.pi / 2), (-1, 1.001, 3.8007)]
)
def test_a_quadratic_blows_up_when_it_should(c, start, time):
    assert np.isfinite(flowed("u^2 + c", LINE, start, 0.99 * time, c=c * 1.0))
    for factor in (1.01, 2.5, 4.3, 8.1, 100):
        with pytest.raises(RuntimeError, match="blew up"):
            flowed("u^2 + c", LINE, start, factor * time, c=c * 1.0)


@jax.jit
@jax.grad
def quadratic_gradient(x):
    return flowed("T(a u^2 + b u + c)", LINE, x[3], 1.0, a=x[0], b=x[1], c=x[2], T=x[4])


@pytest.mark.parametrize(
    "x",
    [
        (-1, 2, 0, 0.1, 0.2),
        (-1, 2, 0, 0.1, 4),
        (-1, 2, 0, 0, 4),
        (-1, 2, 0, 1e-10, 30),
        (-1, 2, -1, 1.5, 1),
        (-1, 2, -1, 30, 4),
        (-1, 0, 0, 30, 4),
        (1, 0, 1, -3, 2),
        (0, -2, 1, 3, 4),
        (0, 0, 1, 3, 4),
        (1e-12, -1e-3, 1, 1, 1),
        (1e-12, 1, 1, 1, 3),
    ],
)
def test_a_quadratics_gradient_solves_the_variational_equation(x):
    a, b, c, start, t = x

    def f(state):
        u = state[0]
        return [a * u * u + b * u + c, *((2 * a * u + b) * state[1:] + [u * u, u, 1, 0])]

    end = solved(f, [start, 1e-30, 1e-30, 1e-30, 1], t)
    gradient = quadratic_gradient(jnp.array(x, float))
    np.testing.assert_allclose(gradient, [*end[1:], f(end)[0]], rtol=1e-4, atol=1e-7)


def test_a_quadratics_coefficients_may_vary_by_node_and_time(key):
    model = lte.CustomModel("(2 + t)(x < 3) u - x(x < 4) u^2 + (x > 1)", "sqrt(u)", HALF_LINE, 0)
    system = lte.discretize(lte.Problem(model, 0.5, lte.Neumann(), 5), n=5, dt=2.0)
    x = np.asarray(system.xs, float)
    truth = solved(lambda u: 3 * (x < 3) * u - x * (x < 4) * u**2 + (x > 1), np.full(6, 0.5), 2)
    np.testing.assert_allclose(system.at(0.0).react(key, system.u0)[0], truth, rtol=3e-6)


@pytest.mark.parametrize("bounds", [HALF_LINE, LINE, (0, 2)])
@pytest.mark.parametrize("is_traced", [False, True])
def test_a_narrow_rest_point_is_not_crossed(bounds, is_traced):
    def run(s, m, w, t):
        drift = f"s({NOTCH})" + ("min(1, 8 - 4u)" if bounds == (0, 2) else "")
        return flowed(drift, bounds, s * np.linspace(0, 0.8, 101), t, s=s, m=m, w=w) / s

    run = jax.jit(run) if is_traced else run
    cases = [(1.0, 1.0, 0.05, 2.0), (1.0, 1.2, 1e-3, 1e6)]
    for s, m, w, t in cases + [(1e-12, 1.0, 0.05, 2.0), (1e12, 900.0, 0.05, 4e3)] * (bounds[1] > 2):
        np.testing.assert_allclose(run(s, m, w, t), m - w * np.log(3) ** 0.5, rtol=2e-6)


def test_a_notch_that_moves_with_the_node_and_the_time(key):
    model = lte.CustomModel("1 - 3exp(-((u - 1 - x - t)/0.01)^2)", "sqrt(u)", HALF_LINE, 0)
    system = lte.discretize(lte.Problem(model, 0.5, lte.Neumann(), 1), n=7, dt=20.0)
    truth = 11 + system.xs - 0.01 * np.log(3) ** 0.5
    np.testing.assert_allclose(system.at(0.0).react(key, system.u0)[0], truth, rtol=2e-6)


@pytest.mark.parametrize(
    ("drift", "f"),
    [
        ("1 + 10(u^3 - u)", lambda u: 1 + 10 * (u**3 - u)),
        ("1 - 0.9exp(-(u/0.02)^2)", lambda u: 1 - 0.9 * np.exp(-((u / 0.02) ** 2))),
        ("0.5 + 0.5cos(2πu)^2 - sin(2πu)^2", lambda u: 1 - 1.5 * np.sin(2 * np.pi * u) ** 2),
    ],
)
def test_equal_slopes_at_the_stages_hide_nothing(drift, f):
    starts = np.array([-1, -0.9, -0.7])
    truth = integrate.solve_ivp(lambda t, u: f(u), (0, 4), starts, max_step=4e-3, rtol=1e-8).y
    np.testing.assert_allclose(flowed(drift, LINE, starts, 4.0), truth[:, -1], atol=1e-3)


@pytest.mark.parametrize(
    ("drift", "rest"),
    [
        ("(u < 0.5) - u", 0.5),
        ("sign(0.5 - u)(1 + 1000(u > 0.3))", 0.5),
        ("sign(-u)", 0),
        ("1e9(0.027 - u^3)", 0.3),
    ],
)
def test_an_abrupt_or_stiff_rest_point_ends_the_step(drift, rest, dtype):
    starts = np.array([-1, 0.1, 0.5, 0.77, 3])
    result = flowed(drift, LINE, starts, 100.0)
    np.testing.assert_allclose(result, rest, rtol=ulps(dtype, 8), atol=1e-30)


def test_the_gradient_at_a_stiff_rest_point_is_that_of_the_rest_point():
    def end(k, start):
        return flowed("1000(k - u^3)", LINE, start, 10.0, k=k)

    for start in (0.1, 2.0):
        np.testing.assert_allclose(jax.grad(end, (0, 1))(8.0, start), (1 / 12, 0), atol=1e-4)


@pytest.mark.parametrize(
    "f",
    [
        lambda u: jnp.sin(3 * u) - jnp.cos(u) * u,
        lambda u: u**4 / (1 + u * u) - jnp.abs(u - 1) ** 1.5,
        lambda u: jnp.where((u > 0.2) & ~(u >= 0.3), -u, jnp.tanh(u)) / jnp.cosh(u),
        lambda u: jax.nn.softplus(u) - jax.nn.relu(1 - u) + 1 / (u - 0.123),
        lambda u: jnp.exp(-((u - jnp.arange(3.0)) ** 2)).sum(),
    ],
)
def test_an_enclosure_holds_every_value(f):
    staged = stage(f, shaped())
    first, second = np.random.default_rng(0).uniform(-3, 3, (2, 200)).astype("f")
    least, most = np.sort(
        jax.jit(jax.vmap(lambda *ends: enclosure(staged, *ends)))(first, second), 0
    )
    values = jax.jit(jnp.vectorize(f))(np.linspace(first, second, 300))
    assert ((least - 1e-4 <= values.min(axis=0)) & (values.max(axis=0) <= most + 1e-4)).all()


def test_a_table_has_no_enclosure_and_still_flows():
    def table(u, params=None):
        return jnp.interp(u, jnp.array([0.0, 1, 2]), jnp.array([1.0, 1, -1]))

    assert not can_enclose(stage(table, shaped()))
    np.testing.assert_allclose(flowed(table, HALF_LINE, np.array([0, 3.0]), 20.0), 1.5, rtol=1e-5)
